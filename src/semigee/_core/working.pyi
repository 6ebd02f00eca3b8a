from .._base.types import Floats
from .problem import Problem

class Pilots:
    def __init__(
        self, problem: Problem, table: Floats, n_linear: int, shares: Floats | None = None
    ) -> None: ...

def left_out_scores(
    pilots: Pilots,
    problems: list[Problem],
    contrasts: list[Floats],
    responses: Floats,
    pivot: float,
    ridge: float,
) -> tuple[Floats, Floats]: ...
