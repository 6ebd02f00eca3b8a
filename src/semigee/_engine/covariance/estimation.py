"""Estimates a working covariance from residuals: by moments, quasi-likelihood or variance."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from semigee._base.errors import OptionError
from semigee._base.families import LEAST_SQUARES
from semigee._base.notes import Note, note
from semigee._base.options import Settings
from semigee._data.clustered.dataset import Dataset
from semigee._engine.covariance.likelihood import Likelihood, restoring_root, restricted_rows
from semigee._engine.covariance.search import Search
from semigee._engine.diagnosis import first_dependent
from semigee._engine.estimating import Curvature, Solution, evaluate, pearson_rows
from semigee._engine.outcome import Outcome
from semigee._engine.solver import equations_for, solve
from semigee._terms.basis import Basis
from semigee._terms.linear import LinearBlock
from semigee.cov._interface import Covariance

LIKELIHOODS = ("ql", "reml")


def method_for(covariance: Covariance, settings: Settings) -> str | None:
    """How the free parameters are estimated; None if there are none."""
    if not covariance.is_free:
        return None
    searching = "grid=" in settings.features
    method = settings.estimate or ("moments" if covariance.moments_from and not searching else "ql")
    if method == "moments" and (searching or not covariance.moments_from):
        what = "A grid search" if searching else f"The {covariance.name} covariance"
        raise OptionError(f"{what} has no moment estimates. Use estimate='ql' or 'mgv'.")
    return method


class CovarianceEstimate(NamedTuple):
    """`scale` is None unless it follows from the estimate.

    One that `is_final` has allowed for how the coefficients answer to it, and needs no other round.
    """

    covariance: Covariance
    scale: float | None
    notes: Sequence[Note] = ()
    is_final: bool = False
    failure: Outcome | None = None
    curvature: Curvature | None = None


def known_scale(fit: Solution, unit_scale: bool, settings: Settings) -> float | None:
    """For a fit whose covariance needed no search; None leaves the Pearson estimate."""
    scale = fit.equations.covariance.pinned_scale or (1.0 if unit_scale else None)
    if scale is None and settings.estimate == "reml" and not fit.equations.firth:
        sums = evaluate(fit.data, fit.equations, fit.coefficients, settings.threads, False)
        return sums.squares / (fit.data.facts.n_rows - fit.equations.n_parameters)
    return scale


class CovarianceEstimator:
    """Estimates one structure, perhaps repeatedly as the mean changes.

    With `unit_scale` the residuals are already standardized, so no scale is profiled out.
    """

    def __init__(self, covariance: Covariance, settings: Settings, unit_scale: bool) -> None:
        self.covariance = covariance
        self.settings = settings
        self.unit_scale = unit_scale
        self.method = method_for(covariance, settings)
        self.search: Search | None = None

    def __call__(self, fit: Solution) -> CovarianceEstimate:
        """Estimates the covariance from a fit's residuals."""
        if self.method is None:
            return CovarianceEstimate(
                self.covariance, self.covariance.pinned_scale or self._known_scale
            )
        residuals = self.residuals(fit)
        weighting = fit.equations.weighting
        notes: list[Note]
        if not fit.scale > 0 or fit.data.facts.max_size == 1:
            axes = self.covariance.axes(fit.data.facts, 1.0)
            covariance = self.covariance.at(axis.value(max(axis.lower, 0.0)) for axis in axes)
            notes = [note("no pairs")]
        elif self.method == "moments":
            covariance, notes = self._by_moments(residuals, fit)
        else:
            covariance, notes = self._by_search(residuals, fit)
        scale = covariance.pinned_scale or self._known_scale
        if scale is None and self.method in LIKELIHOODS and not weighting:
            squares = Likelihood(
                residuals, fit.scale, None, self.settings.threads, self.method == "reml"
            ).sums(covariance)[1]
            scale = squares / (fit.data.facts.n_rows - fit.df_lost * (self.method == "ql"))
        covariance = covariance.rescaled(float(scale or fit.scale or 1.0))
        # The variance criterion already allows for the refit.
        return CovarianceEstimate(
            covariance, covariance.pinned_scale or scale, notes, self.method == "mgv"
        )

    def residuals(self, fit: Solution) -> Dataset:
        """A likelihood takes the rows that were seen, unweighted: any working covariance is valid.

        For REML they come with columns whose squares restore what the coefficients took from them.
        """
        if self.method == "reml":
            return fit.data.derive(
                restricted_rows, fit.equations, fit.coefficients, restoring_root(fit)
            )
        residuals = fit.data.derive(pearson_rows, fit.equations, fit.coefficients)
        if fit.equations.weighting == "planned" and self.method != "moments":
            return Dataset(
                residuals.rows().keep(np.flatnonzero(np.asarray(residuals.rows().sampling)))
            )
        return residuals

    @property
    def _known_scale(self) -> float | None:
        return 1.0 if self.unit_scale else None

    def _by_moments(self, residuals: Dataset, fit: Solution) -> tuple[Covariance, list[Note]]:
        if self.covariance.moments_from == "residuals":
            return self.covariance.by_moments(residuals, fit.df_lost)
        # The core's own moments, on a model with no columns.
        empty = Basis(fit.basis.terms, LinearBlock.plain(0), edf=fit.df_lost)
        equations = replace(
            equations_for(
                residuals, empty, LEAST_SQUARES, self.covariance, fit.equations.weighting
            ),
            sizes=None,
        )
        found = solve(residuals, equations, replace(self.settings, ddof=1))
        return found.equations.covariance, list(found.notes)

    def _by_search(self, residuals: Dataset, fit: Solution) -> tuple[Covariance, list[Note]]:
        if self.search is None:
            n_starts = 2 if self.method in LIKELIHOODS else 4
            facts = fit.data.facts
            grid = self.settings.grid
            # The Kalman filter's own derivatives are in the plain coordinates.
            stretches = self.method == "reml" or (
                self.method == "ql" and not self.covariance.state_space
            )
            self.search = Search(self.covariance, facts, fit.scale, grid, n_starts, stretches)
        if self.method in LIKELIHOODS:
            return self.search.maximize(
                Likelihood(
                    residuals,
                    fit.scale,
                    self._known_scale,
                    self.settings.threads,
                    self.method == "reml",
                )
            )
        return self.search.minimize(lambda s: log_generalized_variance(fit, s, self.settings))


def require_slopes(basis: Basis) -> None:
    if basis.linear.width == 0 or (basis.linear.width == basis.linear.intercept and basis.blocks):
        raise OptionError("estimate='mgv' needs a linear term whose variance it can minimize.")


def log_generalized_variance(fit: Solution, covariance: Covariance, settings: Settings) -> float:
    """The log determinant of the slopes' sandwich under `structure`, one scoring step on."""
    linear = fit.basis.linear
    require_slopes(fit.basis)
    slopes = slice(linear.intercept if linear.width > 1 else 0, linear.width)
    equations = fit.equations.under(covariance)
    coefficients = fit.coefficients
    penalty = np.zeros_like(fit.information) if fit.penalty is None else fit.penalty
    for _ in range(2):
        sums = evaluate(fit.data, equations, coefficients, settings.threads)
        if not sums.are_finite or first_dependent(sums.information + penalty) is not None:
            return math.inf
        inverse = np.linalg.inv(sums.information + penalty)
        coefficients = coefficients + inverse @ (sums.score - penalty @ coefficients)
    bread = inverse[slopes]
    sign, value = np.linalg.slogdet(bread @ sums.meat @ bread.T / fit.scale)
    return float(value) if sign > 0 else math.inf


def is_fitted_in_core(covariance: Covariance, settings: Settings) -> bool:
    """Whether the solver alone gives the fit: the covariance is fixed, or has its moments there."""
    method = method_for(covariance, settings)
    return method is None or (method, covariance.moments_from) == ("moments", "core")
