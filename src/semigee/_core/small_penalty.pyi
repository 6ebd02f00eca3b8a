from .._base.types import Floats
from .small import SmallDesign, SmallRequest

def plain_penalty(
    design: SmallDesign,
    y: Floats,
    request: SmallRequest,
    pilot_curve: tuple[Floats, int, Floats],
    roughness: Floats,
    given: tuple[float, float, float, float, float],
) -> tuple[float, tuple[Floats, float, Floats | None]] | None: ...
