from .._base.types import Floats
from .problem import Problem

class Pilots:
    def __init__(
        self, problem: Problem, table: Floats, n_linear: int, shares: Floats | None = None
    ) -> None: ...
