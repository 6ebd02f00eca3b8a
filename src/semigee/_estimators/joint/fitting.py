"""The joint mean and modified Cholesky model (Leng, Zhang and Pan).

Each of its three equations is a GEE of the core, given the other two. The mean is whitened by
the Cholesky factor. The autoregression is least squares of the residuals on their lagged sums.
The innovation equation is a Gamma model with a log link for the squared innovations.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from semigee._base.errors import DataError, OptionError
from semigee._base.families import LEAST_SQUARES, Gamma, MeanVariance
from semigee._base.options import Settings, choice, real
from semigee._base.threads import THREADED_ROWS, blas_for
from semigee._base.types import Floats, Indices
from semigee._core.autoregression import Pairs, joint_sums
from semigee._core.linalg import inverse
from semigee._data.clustered.dataset import Dataset
from semigee._data.clustered.rows import Layout, Rows, ranges
from semigee._data.clustered.terms import Terms
from semigee._engine.estimating import Equations, Solution, pearson_rows, predictor
from semigee._engine.fitting import ModelSpec, stepped
from semigee._engine.outcome import Step, iterate
from semigee._engine.smoothness.route import SplineFit, fit_splines
from semigee._engine.solver import equations_for, solve
from semigee._terms.basis import Basis, pilot_count
from semigee._terms.knots import SortedCovariates
from semigee._terms.linear import standardize
from semigee.cov._interface import Covariance
from semigee.cov._modified_cholesky import cholesky_of
from semigee.cov._serial import (
    INDEPENDENT,
    ArmaCovariance,
    AutoregressiveCovariance,
    ExchangeableCovariance,
)

SQUARES_FAMILY = MeanVariance(Gamma(link="log"))

# The first mean ignores the correlation, and so need not be solved closely.
ROUGH = 1e-3
# A pilot only weights the choice of smoothness.
PILOT_TOLERANCE = 1e-4
# After a sweep that moved less than the first, one step will do. Below the second, so will the
# information of the last.
ONE_STEP, SAME_INFORMATION = 0.1, 1e-3
# Such a sweep takes up to this many of Newton's steps in the covariance, each shorter than this.
NEWTON_STEPS, NEWTON_REACH = 3, 0.3


def squares_covariance(name: Any, delta: Any, layout: Layout) -> tuple[Covariance, Layout]:
    """The working correlation of the squared innovations, and the clock that it runs on.

    AR(1) goes by position. Tied rows share a position and then need measurement error, so with
    ties it becomes the ARMA(1,1) that has the same correlation between neighbours.
    """
    name = choice("squares", name, ("independence", "exchangeable", "ar1"))
    delta = real("delta", delta, -1, 1)
    by_position = replace(layout, time=None)
    if name == "independence" and delta:
        raise OptionError("delta applies only with squares='exchangeable' or 'ar1'.")
    if not delta:
        return INDEPENDENT, by_position
    if name == "exchangeable":
        return ExchangeableCovariance(delta), by_position
    if layout.gaps().all():
        return AutoregressiveCovariance(delta), by_position
    if delta < 0:
        raise DataError("With tied times, the AR(1) delta of the squares cannot be negative.")
    ranks = np.cumsum(np.diff(layout.clock(), prepend=0) != 0).astype(float)
    return ArmaCovariance(rho=math.sqrt(delta), gamma=math.sqrt(delta)), replace(layout, time=ranks)


@dataclass(frozen=True, eq=False)
class JointFit:
    mean: Solution
    autoregressive: Solution
    innovation: Solution
    change: float

    @property
    def parts(self) -> tuple[Solution, Solution, Solution]:
        return self.mean, self.autoregressive, self.innovation

    @property
    def gamma(self) -> Floats:
        return self.autoregressive.basis.linear.to_user() @ self.autoregressive.coefficients


@dataclass(frozen=True, eq=False)
class JointProblem:
    """`squares` holds the innovation formula's rows; `pairs` is what `Pairs` is given."""

    mean: Dataset
    squares: Dataset
    pairs: Floats
    pair_terms: Terms
    family: MeanVariance
    squares_covariance: Covariance
    settings: Settings

    def take(self, clusters: Indices) -> JointProblem:
        """The same problem on a draw of its clusters."""
        rows = self.mean.rows()
        layout = self.mean.rows().layout
        pair_starts = layout.starts
        if self.pairs.ndim == 2:
            pair_starts = layout.triangle_offsets() - layout.starts
        taken, _ = ranges(pair_starts[clusters], np.diff(pair_starts)[clusters])
        mean = rows.take_clusters(clusters)
        mean = replace(mean, layout=replace(mean.layout, origin=None))
        squares = self.squares.rows().take_clusters(clusters)
        return replace(self, mean=Dataset(mean), squares=Dataset(squares), pairs=self.pairs[taken])

    def fit(self, bases: tuple[Basis, Basis], start: JointFit | None = None) -> JointFit:
        """Sweeps from the identity covariance, or from `start`, until nothing moves."""
        settings = self.settings
        sweeps, alone = _Sweeps(self, bases), Equations(bases[0], self.family, INDEPENDENT)
        first = sweeps.solved(start.mean if start else None, self.mean, alone, ROUGH)
        rounding = first.rounding()

        def advance(last: Step[JointFit] | None, share: float) -> Step[JointFit]:
            mean = first
            if last is not None:
                coefficients = last.state.mean.coefficients + (share - 1) * last.direction
                mean = replace(last.state.mean, coefficients=coefficients)
            fit = sweeps(mean, last.state if last else None)
            failure = next((part.outcome for part in fit.parts if not part.converged), None)
            direction = fit.mean.coefficients - mean.coefficients
            return Step(fit, direction, fit.change, rounding, failure=failure)

        with blas_for(0, self.mean.facts.n_rows):
            fit, ending = iterate(advance, settings, "mean and covariance")
            parts = sweeps.completed(fit)
        notes = [each for part in parts for each in part.notes]
        if all(part.converged for part in parts):
            notes += ending.notes(self.family, settings.max_iter)
        mean, past, innovation = (part.ended(ending, notes) for part in parts)
        return JointFit(replace(mean, scale=1.0), replace(past, scale=1.0), innovation, fit.change)

    def choose(self, bases: tuple[Basis, Basis]) -> tuple[SplineFit | None, SplineFit | None]:
        """Chooses each formula's open smoothness, with the rest of a pilot fit held fixed."""
        if not any(basis.open_terms for basis in bases):
            return None, None
        covariates = SortedCovariates(self.mean), SortedCovariates(self.squares)
        first, second = (
            basis.with_counts(
                {t.name: pilot_count(t, own.data.facts.n_rows) for t in basis.open_terms}, own, True
            )
            for basis, own in zip(bases, covariates)
        )
        pilot = replace(self, settings=replace(self.settings, tol=PILOT_TOLERANCE)).fit(
            (first, second)
        )
        mean, innovation = (
            fit_splines(part.data, self.spec_of(part), basis, own) if basis.open_terms else None
            for part, basis, own in zip((pilot.mean, pilot.innovation), bases, covariates)
        )
        return mean, innovation

    def spec_of(self, part: Solution) -> ModelSpec:
        """One of the regressions, with the other two held fixed."""
        return ModelSpec(part.posed.family, part.equations.covariance, self.settings)


def _moved(parts: Sequence[Solution], earlier: Sequence[Any]) -> float:
    """The longest step of these regressions, in residual standard deviations."""
    steps = (new.coefficients - old.coefficients for new, old in zip(parts, earlier))
    moved = max(float(step @ new.information @ step) for step, new in zip(steps, parts))
    return math.sqrt(max(moved, 0) / parts[0].data.facts.n_rows)


class _Sweeps:
    """Each call updates the autoregression, the innovations and the mean, in turn.

    With many Gaussian rows, a sweep near the solution takes one scoring step in each, and
    leaves out the sandwich unless it is expected to be the last.
    """

    def __init__(self, problem: JointProblem, bases: tuple[Basis, Basis]) -> None:
        self.problem, self.bases = problem, bases
        width = len(problem.pair_terms.names)
        self.pairs = Pairs(problem.mean.rows().layout.starts, problem.pairs, width)
        self.precisions: Floats = np.empty(0)
        # Each sweep overwrites the lagged sums and the triangles of the one before.
        self.triangles = np.empty(self.pairs.n_pairs + problem.mean.facts.n_rows)
        self.sums = np.empty((problem.mean.facts.n_rows, width))
        self.lagged: Rows
        self.changes = [math.inf]
        self.takes_steps = problem.family.is_linear and problem.mean.facts.n_rows >= THREADED_ROWS
        self.is_stale = False

    def solved(
        self, before: Solution | None, data: Dataset, equations: Equations, tol: float
    ) -> Solution:
        settings = self.problem.settings
        settings = replace(settings, tol=tol, max_iter=max(settings.max_iter, 100))
        posed = equations_for(data, equations.basis, equations.family, equations.covariance)
        start = before.coefficients if before and before.basis is equations.basis else None
        return solve(data, posed, settings, start=start)

    def completed(self, fit: JointFit) -> list[Solution]:
        """The regressions, with their sandwiches."""
        if not self.is_stale:
            return list(fit.parts)
        # As in a last sweep, each is solved to the full tolerance.
        self.is_stale, self.changes = False, [*self.changes, 0.0]
        mean = self._updated(fit.mean, fit.mean.data, fit.mean.equations)
        return [mean, *self._covariance_parts(fit.autoregressive, fit.innovation)]

    def _updated(self, before: Solution | None, data: Dataset, equations: Equations) -> Solution:
        settings, change = self.problem.settings, self.changes[-1]
        if before and self.is_stale:
            # The information of the squares is the same at all coefficients.
            keeps = change < SAME_INFORMATION or equations.family is SQUARES_FAMILY
            return stepped(before, data, equations, settings, keeps)
        tol = max(0.1 * settings.tol, 0.01 * min(change, 1.0))
        if self.takes_steps and len(self.changes) == 1:
            # Many steps will follow the first sweep.
            tol = ONE_STEP
        if self.takes_steps and change < ONE_STEP:
            # This sweep is expected to be the last, and only confirms the solution.
            tol = max(tol, settings.tol)
        return self.solved(before, data, equations, tol)

    def _covariance_parts(
        self, past: Solution | None, innovation: Solution | None
    ) -> tuple[Solution, Solution]:
        """The autoregression and the innovations again. It sets `precisions`."""
        problem, lagged = self.problem, self.lagged
        data = Dataset(replace(lagged, weights=self.precisions), problem.mean.facts)
        terms = problem.pair_terms
        basis = past.basis if past else Basis(terms, standardize(data, terms, False, 1))
        past = self._updated(past, data, Equations(basis, LEAST_SQUARES, INDEPENDENT))
        threads = problem.settings.threads
        left = predictor(lagged, basis, past.coefficients, threads)
        left -= lagged.response
        squares = replace(problem.squares.rows(), y=np.square(left, out=left))
        innovation = self._updated(
            innovation,
            Dataset(squares, problem.squares.facts),
            Equations(self.bases[1], SQUARES_FAMILY, problem.squares_covariance),
        )
        self.precisions = predictor(
            squares, self.bases[1], -innovation.coefficients, threads, exponentiates=True
        )
        return past, innovation

    def _newton(self, past: Solution, innovation: Solution) -> tuple[Solution, Solution] | None:
        """The same by Newton's steps in both, which hold each other back far more than the mean
        holds either. Independent squares make their equations those of the Gaussian likelihood.

        None where that is not so, or the likelihood is not concave there.
        """
        problem, lagged = self.problem, self.lagged
        if not problem.squares_covariance.is_independent:
            return None
        squares, threads = problem.squares.rows(), problem.settings.threads
        starts, p = lagged.layout.starts, past.basis.width
        columns = past.basis.columns(lagged), innovation.basis.columns(squares)
        both = np.concatenate([past.coefficients, innovation.coefficients])

        def sums(first: int, last: int) -> Floats:
            ends = starts[first], starts[last]
            return joint_sums(columns[0], both[:p], columns[1], both[p:], lagged.response, *ends)

        for _ in range(NEWTON_STEPS):
            found = np.sum(lagged.layout.by_run(sums, threads), axis=0)
            information, score = found[:-2, :-1], found[:-2, -1] - found[-1, :-1]
            if innovation.penalty is not None:
                information[p:, p:] += innovation.penalty
                score[p:] -= innovation.penalty @ both[p:]
            information[p:, p:] /= 2
            score[p:] /= 2
            step = inverse(information) @ score
            moved = math.sqrt(abs(step @ score) / len(lagged))
            if not moved < NEWTON_REACH:
                return None
            both += step
            if moved < SAME_INFORMATION:
                break
        self.precisions = predictor(squares, innovation.basis, -both[p:], threads, True)
        return replace(past, coefficients=both[:p]), replace(innovation, coefficients=both[p:])

    def __call__(self, mean: Solution, last: JointFit | None) -> JointFit:
        problem, threads = self.problem, self.problem.settings.threads
        rows = problem.mean.rows()
        layout, change = rows.layout, self.changes[-1]
        rate = change / self.changes[-2] if last and math.isfinite(self.changes[-2]) else 1.0
        self.is_stale = (
            self.takes_steps
            and last is not None
            and (
                len(self.changes) == 2
                or (change < ONE_STEP and change * rate > problem.settings.tol)
            )
        )
        residuals = pearson_rows(rows, mean.equations, mean.coefficients, threads).response
        if not residuals.any():
            raise DataError(
                "The mean fits the response exactly, so there is no covariance to model."
            )
        layout.by_run(partial(self.pairs.lagged_sums, residuals, self.sums), threads)
        self.lagged = replace(rows.with_columns(self.sums), y=residuals, offset=None)
        if last is None:
            self.precisions = np.full(len(rows), 1 / mean.scale)
        past, innovation = (last.autoregressive, last.innovation) if last else (None, None)
        found = self._newton(past, innovation) if past and innovation and self.is_stale else None
        past, innovation = found or self._covariance_parts(past, innovation)
        gamma = past.basis.linear.to_user() @ past.coefficients
        covariance = cholesky_of(
            layout, self.pairs, gamma, self.precisions, threads, self.triangles
        )
        equations = Equations(self.bases[0], problem.family, covariance)
        parts = self._updated(mean, problem.mean, equations), past, innovation
        change = _moved(parts, last.parts) if last else math.inf
        self.changes.append(change)
        return JointFit(*parts, change)


def information_criterion(fit: JointFit) -> float:
    """BIC of the Gaussian likelihood, with the number of clusters as the sample size."""
    rows = fit.mean.data.rows()
    by_row = fit.mean.by_row()
    whitener = fit.mean.equations.covariance.whitener(rows.layout)
    determinant, squares = whitener.likelihood(by_row.pearson.copy())
    deviance = (
        determinant
        + squares
        - 2 * np.log(by_row.precision).sum()
        + len(rows) * math.log(2 * math.pi)
    )
    edf = sum(np.trace(np.linalg.solve(p.penalized_information, p.information)) for p in fit.parts)
    return float(deviance + edf * math.log(rows.layout.n_clusters))
