"""Sizes past which a request is refused before anything is allocated. See docs/limits.md."""

from __future__ import annotations

from semigee._base.errors import LimitError

KNOTS = 500
COLUMNS = 4000
SEARCHED_KNOTS = 100
DENSE_CLUSTER = 3000
DENSE_ENTRIES = 20_000_000
PAIR_CELLS = 100_000_000
FOLD_CELLS = 50_000_000
RESAMPLED_CELLS = 100_000_000
CATEGORIES = 30
VISITS = 500
COVARIANCE_LEVELS = 50
MARGINAL_CELLS = 2000
MATRIX_CELLS = 100_000_000
GRID_ROWS = 200_000
SEARCHED_PARAMETERS = 70
KERNEL_CURVES = 50
FREDHOLM_NODES = 5000
UNMARKED_LEVELS = 100


def check(what: str, size: float, limit: int, cure: str) -> None:
    """Refuses a size above its limit."""
    if size > limit:
        raise LimitError(f"{what}: {int(size):,} is above the limit of {limit:,}. {cure}")
