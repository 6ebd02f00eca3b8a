from .._base.types import Floats, Indices

SMALLEST_CHANCE: float

def expected_products(first: Floats, second: Floats, association: float) -> Floats: ...
def linearize(
    codes: tuple[str, str, float],
    is_ordinal: bool,
    eta: Floats,
    observed: Floats,
    response_out: Floats,
    packed_out: Floats,
    starts: Indices | None = None,
    association: float = 0,
) -> None: ...
def pair_margins(
    starts: Indices,
    visits: Indices,
    n_visits: int,
    categories: Indices,
    size: int,
    weights: Floats | None,
) -> tuple[Floats, float]: ...
