from .._base.types import Floats, Indices
from .whiten import Whitener

def nystrom(kernel: Floats, weights: Floats, right: Floats) -> tuple[Floats, float]: ...
def pair_equation(
    whitener: Whitener, slope: Floats, nodes: Indices, shares: Floats, x: Floats, n_nodes: int
) -> tuple[Floats, Floats, Floats]: ...
