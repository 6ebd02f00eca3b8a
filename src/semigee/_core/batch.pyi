from collections.abc import Iterator
from typing import NamedTuple

from .._base.types import Floats, Indices
from .arma import ArmaSearch
from .problem import Problem
from .reml import PenaltySearch
from .solver import Solver
from .working import Pilots

def refit_draws(
    problem: Problem, solver: Solver, start: Floats | None, draws: Indices
) -> Floats: ...

class Fitted(NamedTuple):
    status: Floats
    n_iter: Floats
    n_rows: Floats
    n_clusters: Floats
    scale: Floats
    correlation: Floats
    alternating: Floats
    dispersion: Floats
    at_boundary: Floats
    settled: Floats
    estimates: Floats
    variances: Floats
    df: Floats
    working: Floats

class ManyFits:
    n_linear: int
    def __init__(
        self,
        problem: Problem,
        solvers: Iterator[Solver],
        contrasts: Floats,
        power: float,
        with_df: bool,
        limits: tuple[float, float],
    ) -> None: ...
    def choose_penalties(
        self,
        search: PenaltySearch,
        pilots: Pilots,
        ddof: float,
        heaviest: float,
        most_rounds: int,
        settled_edf: float,
    ) -> None: ...
    def estimate_arma(self, arma: ArmaSearch) -> None: ...
    def fit_all(
        self, responses: Floats, start: Floats | None = None, has_gaps: bool = False
    ) -> Fitted: ...
    def held_sums(
        self, responses: Floats, held: Floats, sets_correlation: bool, sets_dispersion: bool
    ) -> Floats: ...
