from .._base.types import Floats
from .whiten import Whitener

AT_EDGE: float

class ArmaSearch:
    def __init__(
        self, clusters: Whitener, lower: Floats, upper: Floats, gap: float, coarse: Floats
    ) -> None: ...
    def search(
        self, residuals: Floats, known: float, start: Floats | None = None
    ) -> Floats | None: ...
