from collections.abc import Callable

from .._base.types import Floats

class Scoring:
    def __init__(self, lower: Floats, upper: Floats) -> None: ...
    def minimize(
        self, slope: Callable[[Floats], tuple[float, Floats, Floats]], start: Floats
    ) -> tuple[Floats, float] | None: ...
