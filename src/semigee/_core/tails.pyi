from .._base.types import Floats, Indices

def tail_pvalues(
    starts: Indices,
    added: Floats,
    direction: Floats,
    residuals: Floats,
    cluster_sd: Floats,
    within: float,
    tables: Floats,
    kurtosis: Floats,
) -> Floats: ...
