from .._base.types import Floats
from .problem import Problem

def added_sums(problem: Problem, point: Floats, added: Floats) -> tuple[Floats, Floats]: ...
