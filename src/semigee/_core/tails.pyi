from .._base.types import Array, Floats, Indices

NEEDS_ROWS: float

class Saddlepoints:
    def __init__(
        self,
        starts: Indices,
        direction: Floats,
        residuals: Floats,
        cluster_sd: Floats,
        within: float,
        tables: Floats,
        kurtosis: Floats,
    ) -> None: ...
    def of_rows(self, added: Floats) -> Floats: ...
    def of_clusters(
        self,
        values: Array,
        fills: Floats,
        lengths: Floats,
        columns: Floats,
        slopes: Floats,
        within: Floats | None,
    ) -> Floats: ...
