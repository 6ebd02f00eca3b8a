from typing import Any

from semigee._base.types import Floats

STRIP_WIDTH: int

def new_strip(n_rows: int) -> Floats: ...

class SparseRows:
    def __init__(self, matrix: Any) -> None: ...
    def times(self, strip: Floats, result: Floats | None = None) -> Floats: ...
