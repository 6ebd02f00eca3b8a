from .._base.types import Floats
from .problem import Problem
from .solver import Solver
from .whiten import Whitener

AT_EDGE: float

class ArmaSearch:
    def __init__(
        self, clusters: Whitener, lower: Floats, upper: Floats, gap: float, coarse: Floats
    ) -> None: ...
    def settle(self, problem: Problem, solver: Solver) -> Floats | None: ...
    def search(
        self, residuals: Floats, known: float, start: Floats | None = None
    ) -> Floats | None: ...
