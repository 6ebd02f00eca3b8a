from .._base.types import Floats, Indices
from .columns import Columns
from .whiten import Whitener

class Problem:
    def __init__(
        self,
        columns: Columns,
        whitener: Whitener,
        family: tuple[str, str, float],
        y: Floats | None,
        weights: Floats | None,
        offset: Floats | None,
        average: float = 0,
        free_correlation: bool = False,
        free_dispersion: bool = False,
        sizes: Indices | None = None,
        weighting: int = 0,
        sampling: Floats | None = None,
        firth: bool = False,
    ) -> None: ...
    @property
    def has_bands(self) -> bool: ...
    def point(
        self,
        coefficients: Floats,
        wants_meat: bool = True,
        bread: Floats | None = None,
        knows_information: bool = False,
    ) -> Floats: ...
    def rows(self, coefficients: Floats) -> Floats: ...
    def cluster_scores(
        self, coefficients: Floats, first: int = 0, last: int | None = None
    ) -> Floats: ...
    def variance_shares(
        self, coefficients: Floats, loadings: Floats, mixing: Floats | None, first: int, last: int
    ) -> Floats: ...
