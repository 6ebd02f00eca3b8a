from .._base.types import Floats, Indices
from .columns import Columns

def joint_sums(
    lagged: Columns,
    gamma: Floats,
    logs: Columns,
    lam: Floats,
    residuals: Floats,
    first: int,
    last: int,
) -> Floats: ...

class Pairs:
    n_pairs: int
    def __init__(self, starts: Indices, given: Floats, width: int) -> None: ...
    def lagged_sums(self, residuals: Floats, out: Floats, first: int, last: int) -> None: ...
    def whitening(
        self, coefficients: Floats, precisions: Floats, out: Floats, first: int, last: int
    ) -> None: ...
