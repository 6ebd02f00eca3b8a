from .._base.types import Floats

LINKS: tuple[str, ...]
VARIANCES: tuple[str, ...]

def moments(codes: tuple[str, str, float], eta: Floats) -> Floats: ...
