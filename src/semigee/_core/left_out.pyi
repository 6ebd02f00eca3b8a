from .._base.types import Floats
from .problem import Problem
from .working import Pilots

def left_out_scores(
    pilots: Pilots,
    problems: list[Problem],
    contrasts: list[Floats],
    responses: Floats,
    pivot: float,
    ridge: float,
) -> tuple[Floats, Floats, int]: ...
