"""The joint mean and modified Cholesky model (Leng, Zhang and Pan).

Each of its three equations is a GEE of the core, given the other two. The mean is whitened by
the Cholesky factor. The autoregression is least squares of the residuals on their lagged sums.
The innovation equation is a Gamma model with a log link for the squared innovations.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from semigee._base.errors import DataError, OptionError
from semigee._base.families import LEAST_SQUARES, Gamma, MeanVariance
from semigee._base.options import Settings, choice, real
from semigee._base.types import Floats, Indices
from semigee._core.cholesky import lagged_sums
from semigee._data.clustered.dataset import Dataset
from semigee._data.clustered.rows import Layout, ranges
from semigee._data.clustered.terms import Terms
from semigee._engine.estimating import Solution
from semigee._engine.fitting import ModelSpec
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
    """`squares` holds the innovation formula's rows; `pairs` a row for each pair of rows."""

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
        pair_starts = layout.triangle_offsets() - layout.starts
        taken, _ = ranges(pair_starts[clusters], np.diff(pair_starts)[clusters])
        mean = rows.take_clusters(clusters)
        mean = replace(mean, layout=replace(mean.layout, origin=None))
        squares = self.squares.rows().take_clusters(clusters)
        return replace(self, mean=Dataset(mean), squares=Dataset(squares), pairs=self.pairs[taken])

    def _solve(
        self,
        data: Dataset,
        basis: Basis,
        model: tuple[MeanVariance, Covariance],
        tol: float,
        last: Solution | None,
    ) -> Solution:
        settings = replace(self.settings, tol=tol, max_iter=max(self.settings.max_iter, 100))
        start = last.point if last and last.basis is basis else None
        return solve(data, equations_for(data, basis, *model), settings, start=start)

    def _sweep(self, mean: Solution, last: JointFit | None, bases: tuple[Basis, Basis]) -> JointFit:
        """Updates the autoregression, the innovations and the mean, in turn."""
        rows = self.mean.rows()
        square_rows = self.squares.rows()
        tol = max(0.1 * self.settings.tol, 0.01 * min(last.change if last else 1.0, 1.0))
        residuals = mean.by_row().pearson.copy()
        if not residuals.any():
            raise DataError(
                "The mean fits the response exactly, so there is no covariance to model."
            )
        sums = lagged_sums(rows.layout.starts, residuals, self.pairs)
        weights = (
            np.full(len(rows), 1 / mean.scale)
            if last is None
            else 1 / last.innovation.by_row().mean
        )
        lagged = Dataset(
            replace(rows.with_columns(sums), y=residuals, weights=weights, offset=None),
            self.mean.facts,
        )
        before = last.autoregressive if last else None
        basis = (
            before.basis
            if before
            else Basis(self.pair_terms, standardize(lagged, self.pair_terms, False, 1))
        )
        past = self._solve(lagged, basis, (LEAST_SQUARES, INDEPENDENT), tol, before)
        gamma = basis.linear.to_user() @ past.coefficients

        innovations = residuals - np.einsum("ij,j->i", sums, gamma)
        squares = Dataset(replace(square_rows, y=innovations**2), self.squares.facts)
        model = (SQUARES_FAMILY, self.squares_covariance)
        innovation = self._solve(squares, bases[1], model, tol, last.innovation if last else None)
        log_variance = bases[1].columns(square_rows).times(innovation.coefficients)
        covariance = cholesky_of(rows.layout, self.pairs, gamma, log_variance)
        fit = JointFit(
            self._solve(self.mean, bases[0], (self.family, covariance), tol, mean),
            past,
            innovation,
            math.inf,
        )
        if last and all(new.basis is old.basis for new, old in zip(fit.parts, last.parts)):
            steps = (new.coefficients - old.coefficients for new, old in zip(fit.parts, last.parts))
            moved = max(float(step @ new.information @ step) for step, new in zip(steps, fit.parts))
            return replace(fit, change=math.sqrt(max(moved, 0) / len(rows)))
        return fit

    def fit(self, bases: tuple[Basis, Basis], start: JointFit | None = None) -> JointFit:
        """Sweeps from the identity covariance, or from `start`, until nothing moves."""
        settings = self.settings
        first = self._solve(
            self.mean, bases[0], (self.family, INDEPENDENT), ROUGH, start.mean if start else None
        )
        rounding = first.rounding()

        def advance(last: Step[JointFit] | None, share: float) -> Step[JointFit]:
            mean = first
            if last is not None:
                coefficients = last.state.mean.coefficients + (share - 1) * last.direction
                mean = replace(last.state.mean, coefficients=coefficients)
            fit = self._sweep(mean, last.state if last else None, bases)
            failure = next((part.outcome for part in fit.parts if not part.converged), None)
            return Step(
                fit,
                fit.mean.coefficients - mean.coefficients,
                fit.change,
                rounding,
                failure=failure,
            )

        fit, ending = iterate(advance, settings, "mean and covariance")
        notes = [each for part in fit.parts for each in part.notes]
        if all(part.converged for part in fit.parts):
            notes += ending.notes(self.family, settings.max_iter)
        mean, past, innovation = (part.ended(ending, notes) for part in fit.parts)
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
