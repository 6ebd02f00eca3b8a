from .._base.types import Floats, Indices

class SmallDesign:
    is_usable: bool
    def __init__(
        self, x: Floats, groups: Indices, t: Floats | None, n_knots: int, degree: int
    ) -> None: ...
    def fit(
        self,
        y: Floats,
        family: tuple[str, str, float],
        limits: tuple[float, float],
        exchangeable: bool,
        tolerance: float,
        max_iter: int,
        ddof: float,
    ) -> Floats | None: ...
