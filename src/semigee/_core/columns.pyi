from typing import Any

from .._base.types import Floats, Indices

class Columns:
    def __init__(
        self,
        x: Floats,
        intercept: bool,
        centre: Floats,
        inverse_scale: Floats,
        rotation: Floats | None,
        curves: list[tuple[Any, ...]],
    ) -> None: ...
    def subtract_levels(self, codes: Indices, by_level: Floats) -> None: ...
    def dense(self, first: int, last: int) -> Floats: ...
    def times(self, coefficients: Floats) -> Floats: ...
    def write_times(
        self, coefficients: Floats, out: Floats, first: int, stop: int, exponentiates: bool = False
    ) -> None: ...

def gram(x: Floats, origin: Floats) -> Floats: ...
