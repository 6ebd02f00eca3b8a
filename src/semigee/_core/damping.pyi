from semigee._base.types import Floats

class Damper:
    def length(self, step: Floats, last_step: Floats, change: float) -> float: ...
