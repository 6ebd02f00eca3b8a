from .._base.types import Floats, Indices

def fold_products(
    t: Floats,
    responses: Floats,
    weights: Floats,
    counted: Floats,
    fold: Indices,
    bandwidth: float,
    kernel: str,
) -> Floats | None: ...
