from .._base.types import Floats

def write_products(
    products: list[list[tuple[Floats, Floats | None]]], out: Floats, first: int, last: int
) -> None: ...
