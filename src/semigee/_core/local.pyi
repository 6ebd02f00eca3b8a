from .._base.types import Floats, Indices
from .whiten import Whitener

class LocalEquations:
    def __init__(
        self,
        whitener: Whitener,
        family: tuple[str, str, float],
        t: Floats,
        by: Floats,
        y: Floats,
        weights: Floats | None,
        known: Floats,
        order: Indices,
        clusters: Indices,
        kernel: str,
        degree: int,
        symmetric: bool,
    ) -> None: ...
    def solve(self, nodes: Floats, widths: Floats, alpha: Floats, z: Floats) -> Floats: ...
    def influence(
        self, nodes: Floats, widths: Floats, alpha: Floats, picks: Floats, power: float
    ) -> Floats: ...
    def transposed(self, nodes: Floats, widths: Floats, alpha: Floats, loads: Floats) -> Floats: ...
