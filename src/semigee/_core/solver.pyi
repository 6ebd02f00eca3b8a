from .._base.types import Floats
from .problem import Problem

PIVOT_TOLERANCE: float
SEPARATING_STEP: float
SEPARATING_CHANGE: float

def judge(
    ending: int,
    at_edge: bool = False,
    exact: bool = False,
    n_clusters: float = 1,
    n_effective: float = 0,
) -> int: ...
def edge_of(sums: Floats, settled: bool) -> int | None: ...

class Solver:
    iteration: int
    status: int
    scale: float
    at_boundary: bool
    def __init__(
        self,
        problem: Problem,
        tolerance: float,
        max_iter: int,
        df_lost: float,
        max_size: int,
        penalty: Floats | None = None,
        start: Floats | None = None,
        restrictions: Floats | None = None,
    ) -> None: ...
    def use_information(self, information: Floats) -> None: ...
    def run_here(self, problem: Problem) -> None: ...
    def feed(self, sums: Floats) -> bool: ...
    def ending(self) -> tuple[int, int | None]: ...
    def current(self) -> Floats: ...
    def last_sums(self) -> tuple[Floats, Floats]: ...
    def estimates(self) -> tuple[Floats, float, bool, float]: ...
