from .._base.types import Floats
from .whiten import Whitener

def filter_sums(
    clusters: Whitener, residuals: Floats, theta: Floats, has_level: bool, first: int, last: int
) -> Floats: ...
