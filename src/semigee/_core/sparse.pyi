from typing import Any

from semigee._base.types import Floats, Indices

STRIP_WIDTH: int

def new_strip(n_rows: int) -> Floats: ...
def by_rows(
    rows: Indices, columns: Indices, values: Floats, n_rows: int
) -> tuple[Floats, Indices, Indices]: ...

class SparseRows:
    def __init__(self, matrix: Any) -> None: ...
    def times(self, strip: Floats, result: Floats | None = None) -> Floats: ...
