from .._base.types import Floats, Indices

class Patterns:
    def __init__(self, table: Floats, seen: Floats, starts: Indices) -> None: ...
    def times(self, matrices: Floats, table: Floats) -> Floats: ...
    def whiten(self, matrix: Floats) -> tuple[Floats, Floats, Floats, float, float] | None: ...
    def differentiate(
        self,
        whiteners: Floats,
        whitened: Floats,
        root: Floats,
        to_residuals: Floats,
        derivatives: Floats,
        restricted: bool,
    ) -> list[Floats]: ...
