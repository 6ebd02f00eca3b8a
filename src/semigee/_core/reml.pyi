from .._base.types import Floats

CENTRE_IN_UNITS: float

class PenaltySearch:
    def __init__(self, width: int, first: int, roughness: Floats, rank: int, df: float) -> None: ...
    def search(
        self, sums: Floats, unit: float, present: float, shares: Floats | None = None
    ) -> tuple[Floats, Floats, float, float] | None: ...
