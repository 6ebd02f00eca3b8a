from .._base.types import Floats, Indices

SOLVED_TOGETHER: int

def add_level_sums(
    codes: Indices, weights: Floats, values: Floats, scores: Floats, sums: Floats
) -> None: ...
def subtract_levels(codes: Indices, values: Floats, by_level: Floats, out: Floats) -> None: ...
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
