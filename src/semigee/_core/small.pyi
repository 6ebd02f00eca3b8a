from .._base.types import Floats, Indices

class SmallRequest:
    def __init__(
        self,
        family: tuple[str, str, float],
        limits: tuple[float, float],
        exchangeable: bool,
        tolerance: float,
        max_iter: int,
        ddof: float,
    ) -> None: ...

class SmallFit:
    table: Floats

class SmallDesign:
    starts: Indices
    sizes: Indices
    width: int
    keeps_sizes: bool
    knots: Floats
    is_usable: bool
    def __init__(
        self, x: Floats, groups: Indices, t: Floats | None, knots: int | Floats, degree: int
    ) -> None: ...
    def fit(
        self,
        y: Floats,
        request: SmallRequest,
        penalty: Floats | None = None,
        n_effective: float | None = None,
        start: Floats | None = None,
    ) -> SmallFit | None: ...
