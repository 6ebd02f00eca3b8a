from .._base.types import Floats, Indices
from .problem import Problem

WIDEST_EXACT_BLOCK: int

class Corrector:
    def __init__(self, width: int, power: float, blocks: Indices) -> None: ...
    def walk(
        self,
        problem: Problem,
        point: Floats,
        root: Floats,
        contrasts: Floats,
        first: int,
        last: int,
        with_terms: bool = False,
    ) -> tuple[Floats, Floats, Floats, Floats, Floats, Floats]: ...
    def reference(self, moments: Floats) -> Floats: ...
