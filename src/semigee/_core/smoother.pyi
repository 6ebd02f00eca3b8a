from .._base.types import Floats, Indices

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
