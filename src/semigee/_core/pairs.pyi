from .._base.types import Floats, Indices

def visit_products(
    starts: Indices,
    visits: Indices,
    n_visits: int,
    residuals: Floats,
    sampling: Floats | None = None,
    planned: bool = False,
) -> Floats: ...
def variogram_sums(
    starts: Indices, time: Floats, residuals: Floats, max_lag: float, n_bins: int, neighbours: int
) -> Floats: ...
def surface_sums(
    starts: Indices,
    time: Floats,
    values: Floats,
    others: Floats,
    grid: Floats,
    bandwidth: float,
    kernel_name: str,
) -> Floats: ...
def decayed_sums(starts: Indices, time: Floats, values: Floats, decay: float) -> Floats: ...
