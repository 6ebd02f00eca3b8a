from typing import Any

from .._base.types import Floats

MAX_DEGREE: int

class Spline:
    def __init__(
        self, knots: Floats, degree: int, drop_first: bool = False, derivative: int = 0
    ) -> None: ...

def totals(parts: tuple[Any, ...], first: int, last: int) -> Floats: ...
def sorted_totals(spline: Spline, values: Floats) -> Floats: ...
