from .._base.types import Array, Floats, Indices
from .problem import Problem

def added_sums(problem: Problem, point: Floats, added: Floats) -> tuple[Floats, Floats]: ...

class ClusterScan:
    def __init__(
        self,
        starts: Indices,
        loadings: Floats,
        square_loadings: Floats,
        ones: Floats,
        columns: Floats,
    ) -> None: ...
    def sums(self, calls: Array, fills: Floats) -> tuple[Floats, Floats]: ...
    def adjusted(self, values: Floats, slopes: Floats) -> Floats: ...
