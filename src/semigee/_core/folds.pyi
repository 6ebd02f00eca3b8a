from .._base.types import Floats, Indices

class FoldedRows:
    def __init__(
        self,
        t: Floats,
        responses: Floats,
        weights: Floats,
        counted: Floats,
        fold: Indices,
        n_folds: int,
        kernel: str,
    ) -> None: ...
    def products(self, bandwidth: float) -> Floats | None: ...
