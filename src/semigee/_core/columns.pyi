from typing import Any

from .._base.types import Floats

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
    def dense(self, first: int, last: int) -> Floats: ...
    def times(self, coefficients: Floats) -> Floats: ...

def gram(x: Floats, origin: Floats) -> Floats: ...
