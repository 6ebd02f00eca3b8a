from .._base.types import Floats
from .small import SmallDesign, SmallRequest

def plain_penalty(
    design: SmallDesign,
    y: Floats,
    request: SmallRequest,
    pilot_curve: tuple[Floats, int, Floats],
    roughness: Floats,
    limits: tuple[float, float, float, float],
) -> tuple[Floats, float] | None: ...
