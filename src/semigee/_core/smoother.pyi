from .._base.types import Array, Floats, Indices

class Smoother:
    def __init__(
        self,
        t: Floats,
        by: Floats | None,
        right: Floats,
        weights: Floats | None,
        bandwidth: float,
        kernel: str,
        degree: int,
    ) -> None: ...
    def levels(self, at: Floats, clusters: tuple[Indices, ...] | None = None) -> Floats: ...
    def rescaled(self, bandwidth: float) -> Smoother: ...
    def profiled_products(
        self, at: Floats, by: Floats, right: Floats, root: Floats, sets: Array, profiled: Floats
    ) -> Floats: ...
