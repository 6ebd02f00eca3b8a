from .._base.types import Floats, Indices
from .columns import Columns

SOLVED_TOGETHER: int

def level_sums(
    columns: Columns, codes: Indices, weights: Floats, scores: Floats, n_levels: int
) -> tuple[Floats, Floats]: ...
def solve_levels(
    codes: Indices,
    weights: Floats,
    shares: Floats,
    n_first: int,
    sums: Floats,
    goals: Floats,
    max_iter: int,
) -> tuple[Floats, bool]: ...
def count_joins(codes: Indices, n_levels: int) -> int: ...
