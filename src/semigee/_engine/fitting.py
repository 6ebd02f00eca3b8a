"""Fits a model on a given basis, and fits it again on other rows, columns or restrictions."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Set
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np

from semigee._base.capabilities import CROSSED, DROPOUT, FIRTH, SAMPLING
from semigee._base.families import MeanVariance
from semigee._base.options import Settings, flag
from semigee._base.threads import THREADED_ROWS
from semigee._base.types import TINY, Floats
from semigee._core.solver import Solver
from semigee._data.clustered.dataset import ClusterFacts, Dataset
from semigee._engine.absorbing import solve_absorbed
from semigee._engine.covariance.estimation import (
    CovarianceEstimate,
    is_fitted_in_core,
    known_scale,
    method_for,
)
from semigee._engine.covariance.estimators import estimator_for
from semigee._engine.covariance.likelihood import CHUNK_ROWS
from semigee._engine.covariance.search import Search
from semigee._engine.estimating import Equations, Solution, Weighting, evaluate
from semigee._engine.outcome import Ending, Outcome, Step, iterate
from semigee._engine.solver import equations_for, runs_in_one_call, solve
from semigee._terms.basis import Basis
from semigee.cov._interface import Covariance
from semigee.cov._serial import INDEPENDENT

# The options that the core's alternation follows, or that cannot matter to it.
ALTERNATING_OPTIONS = {"family", "covariance", "settings", "estimate", "ddof", "tol", "max_iter"}
ALTERNATING_OPTIONS |= {"se", "seed", "threads", "progress", "n_boot", "folds"}


@dataclass(frozen=True, eq=False)
class ModelSpec:
    """A model, apart from its data and its basis. The covariance is bound to the data.

    With `unit_scale`, the weights already hold the whole variance. If it `is_crossed`, the rows'
    subgroups are a second clustering.
    """

    family: MeanVariance
    covariance: Covariance
    settings: Settings
    unit_scale: bool = False
    weighting: Weighting = None
    firth: bool = False
    is_crossed: bool = False

    def __post_init__(self) -> None:
        flag("firth", self.firth)

    @classmethod
    def of(cls, equations: Equations, settings: Settings) -> ModelSpec:
        """What poses these equations. Whatever they leave free, the core estimates by moments."""
        own = replace(settings, estimate=None, grid=None)
        return cls(
            equations.family, equations.covariance, own, False, equations.weighting, equations.firth
        )

    @property
    def features(self) -> set[str]:
        found = self.family.features | self.covariance.features | self.settings.features
        found |= (
            {SAMPLING} if self.weighting == "sampled" else {DROPOUT} if self.weighting else set()
        )
        found |= {CROSSED} if self.is_crossed else set()
        return found | {FIRTH} if self.firth else found

    def sets_only(self, known: Set[str]) -> bool:
        """Whether every option but the `known` ones is at its default. A fast path declines
        otherwise, so that it cannot ignore an option that was added after it."""
        given = vars(self) | vars(self.settings)
        return type(self) is ModelSpec and all(
            name in known or value is _DEFAULTS.get(name, ...) or value == _DEFAULTS.get(name, ...)
            for name, value in given.items()
        )

    def alternates_in_core(self, facts: ClusterFacts) -> bool:
        """Whether the core can find the mean and the covariance in turn, all in one call."""
        return (
            self.covariance.is_searched_in_core
            and method_for(self.covariance, self.settings) == "ql"
            and self.sets_only(ALTERNATING_OPTIONS)
            and not self.family.has_free_dispersion
            and facts.is_local
            and facts.max_size > 1
            and facts.n_rows <= CHUNK_ROWS
        )

    def solve(
        self,
        data: Dataset,
        basis: Basis,
        start: Floats | None = None,
        restrictions: Floats | None = None,
        information: Floats | None = None,
    ) -> Solution:
        """One set of equations, under a covariance that is fixed or has its moments in the core."""
        equations = equations_for(
            data, basis, self.family, self.covariance, self.weighting, self.firth
        )
        if restrictions is not None:
            equations = replace(equations, sizes=None)
        if basis.terms.absorbed:
            return solve_absorbed(data, equations, self.settings, start, restrictions)
        return solve(
            data,
            equations,
            self.settings,
            start=start,
            restrictions=restrictions,
            information=information,
        )


_DEFAULTS = {each.name: each.default for each in (*fields(ModelSpec), *fields(Settings))}


def refit(
    spec: ModelSpec,
    solution: Solution,
    *,
    data: Dataset | None = None,
    basis: Basis | None = None,
    restrictions: Floats | None = None,
) -> Solution:
    """Fits a model again, from near its solution: on other rows, on other columns, or
    restricted."""
    data = solution.data if data is None else data
    start: Floats | None
    if basis is None or basis is solution.basis:
        basis = solution.basis
        is_posed_alike = type(spec) is ModelSpec and spec.covariance is solution.posed.covariance
        start = (
            solution.point
            if is_posed_alike and solution.point is not None
            else solution.coefficients
        )
    else:
        start = basis.nearest(solution.basis, solution.coefficients)
    start = None if solution.failure else start
    if start is not None and basis.terms.absorbed and len(start) > basis.width:
        start = solution.coefficients
    if restrictions is None:
        return fit_basis(data, spec, basis, start)
    equations = solution.equations
    is_plain = type(spec) is ModelSpec and not (equations.effects or equations.firth)
    if is_plain and start is not None and basis is solution.basis and data is solution.data:
        # The first step needs no pass, since the score is zero there.
        bread = equations.inverse(solution.penalized_information)
        with contextlib.suppress(np.linalg.LinAlgError):
            moved = restricted(solution.coefficients, bread, restrictions)
            start = moved if np.isfinite(moved).all() else start
    return spec.solve(data, basis, start, restrictions)


def restricted(coefficients: Floats, bread: Floats, restrictions: Floats) -> Floats:
    """Where the solution of linear equations moves to, under these restrictions."""
    directions = bread @ restrictions.T
    shares = np.linalg.solve(restrictions @ directions, restrictions @ coefficients)
    return np.asarray(coefficients - directions @ shares)


# REML has settled when no coefficient's precision moves by more than this many tolerances.
REML_SLACK = 10


class Round(NamedTuple):
    """One round of the alternation: a covariance estimate, and the fit under it."""

    fit: Solution
    estimate: CovarianceEstimate


def fit_basis(
    data: Dataset,
    spec: ModelSpec,
    basis: Basis,
    start: Floats | None = None,
    information: Floats | None = None,
) -> Solution:
    """Estimates the mean and the covariance, each given the other, until both settle.

    The `information` of a linear model under a fixed covariance may be known already.
    """
    settings = spec.settings
    if spec.family.is_categorical:
        return spec.solve(data, basis, start)
    if is_fitted_in_core(spec.covariance, settings):
        fit = spec.solve(data, basis, start, information=information)
        scale = known_scale(fit, spec.unit_scale, settings)
        return fit if scale is None else replace(fit, scale=scale)

    if spec.alternates_in_core(data.facts) and (settled := _alternated(data, spec, basis)):
        return settled

    def given(working: Covariance, start: Floats | None) -> Solution:
        return replace(spec, covariance=working).solve(data, basis, start)

    estimator = estimator_for(spec.covariance, settings, spec.unit_scale or spec.firth, data.facts)
    first = given(INDEPENDENT, start)
    is_large = data.facts.n_rows >= THREADED_ROWS
    takes_one_step = spec.family.is_linear and is_large and first.outcome == Outcome.CONVERGED

    def advance(last: Step[Round] | None, share: float) -> Step[Round]:
        source = first
        if last is not None:
            coefficients = last.state.fit.coefficients + (share - 1) * last.direction
            source = replace(last.state.fit, coefficients=coefficients)
        found = estimator(source)
        previous = last.state.fit if last else first
        if takes_one_step:
            fit = stepped(previous, data, previous.equations.under(found.covariance), settings)
        else:
            fit = given(found.covariance, previous.point)
        # REML restores what the coefficients take from the residuals, in units of this scale.
        if found.scale and (settings.estimate == "reml" or found.covariance.pinned_scale):
            fit = replace(fit, scale=found.scale)
        step = fit.coefficients - source.coefficients
        change = math.sqrt(
            abs(float(step @ fit.information @ step)) / max(data.facts.n_rows * fit.scale, TINY)
        )
        if settings.estimate == "reml" and fit.scale > 0 and basis.width:
            # In balanced data the coefficients settle at once, long before the variances.
            precisions = (
                fit.information.diagonal()
                * source.scale
                / (source.information.diagonal() * fit.scale)
            )
            change = max(change, float(np.abs(precisions - 1).max()) / REML_SLACK)
        change = 0.0 if found.is_final else change if last else math.inf
        failure = found.failure or (None if fit.converged else fit.outcome)
        return Step(Round(fit, found), step, change, fit.rounding(), failure=failure)

    (fit, found), ending = iterate(advance, settings)
    if takes_one_step:
        fit = given(found.covariance, fit.coefficients)
    stopped = (
        ending.notes(spec.family, settings.max_iter) if fit.converged and not found.failure else []
    )
    fit = replace(fit, scale=found.scale or fit.scale, curvature=found.curvature)
    return fit.ended(ending, [*found.notes, *stopped])


def _alternated(data: Dataset, spec: ModelSpec, basis: Basis) -> Solution | None:
    """None leaves a large or a troubled fit to the damped alternation."""
    facts, settings = data.facts, spec.settings
    if not (runs_in_one_call(facts.n_rows, basis.width) and basis.width < facts.n_rows):
        return None
    search = Search(spec.covariance, facts, 1.0, None, 2)
    problem = equations_for(data, basis, spec.family, search.middle).problem(data.rows())
    df_lost = settings.ddof * basis.n_effective
    solver = Solver(
        problem, settings.tol, settings.max_iter, df_lost, facts.max_size, basis.penalty()
    )
    best = search.in_core(data.rows().layout).settle(problem, solver)
    if best is None:
        return None
    fit = replace(spec, covariance=search.at(best)).solve(data, basis, solver.current())
    ending = Ending(Outcome.CONVERGED, True, solver.iteration)
    return (
        replace(fit, scale=solver.scale).ended(ending, search.notes_at(best))
        if fit.converged
        else None
    )


def stepped(
    fit: Solution,
    data: Dataset,
    equations: Equations,
    settings: Settings,
    keeps_information: bool = False,
) -> Solution:
    """One scoring step on other equations, which solves linear ones. The rest of it is stale."""
    beta = fit.coefficients
    known = fit.information if keeps_information else None
    sums = evaluate(data, equations, beta, settings.threads, False, information=known)
    fit = replace(fit, data=data, equations=equations, information=sums.information)
    score = sums.score if fit.penalty is None else sums.score - fit.penalty @ beta
    return replace(fit, coefficients=beta + equations.inverse(fit.penalized_information) @ score)
