"""Fits a model on a given basis, and fits it again on other rows, columns or restrictions."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from semigee._base.errors import OptionError
from semigee._base.families import MeanVariance
from semigee._base.options import Settings, flag
from semigee._base.threads import THREADED_ROWS
from semigee._base.types import Floats
from semigee._core.damping import Damper
from semigee._data.clustered.dataset import Dataset
from semigee._engine.covariance.by_visit import VisitEstimator
from semigee._engine.covariance.estimation import CovarianceEstimator, is_fitted_in_core
from semigee._engine.diagnosis import stopped_early
from semigee._engine.estimating import Solution, Weighting, evaluate
from semigee._engine.solver import equations_for, solve
from semigee._terms.basis import Basis
from semigee.cov._interface import Covariance
from semigee.cov._serial import INDEPENDENT


@dataclass(frozen=True, eq=False)
class ModelSpec:
    """A model, apart from its data and its basis. The covariance is bound to the data.

    With `unit_scale`, the weights already hold the whole variance.
    """

    family: MeanVariance
    covariance: Covariance
    settings: Settings
    unit_scale: bool = False
    weighting: Weighting = None
    firth: bool = False

    def __post_init__(self) -> None:
        flag("firth", self.firth)
        if self.firth and not (
            self.family.name in ("binomial", "poisson") and self.family.is_unit_free
        ):
            raise OptionError(
                "firth=True is for binomial and Poisson fits, with a logit, probit, cloglog or "
                "log link."
            )
        if self.firth and self.weighting:
            raise OptionError("firth=True does not apply with sampling weights or dropout.")

    def fit(
        self, data: Dataset, basis: Basis, start: Floats | None, restrictions: Floats | None = None
    ) -> Solution | None:
        """For a model that is not fitted by alternating the mean and the covariance."""
        return None


def fit_basis(
    data: Dataset, spec: ModelSpec, basis: Basis, start: Floats | None = None
) -> Solution:
    """Alternates until both settle."""
    settings = spec.settings
    own = spec.fit(data, basis, start)
    if own is not None:
        return own

    def given(working: Covariance, start: Floats | None) -> Solution:
        return solve(
            data,
            equations_for(data, basis, spec.family, working, spec.weighting, spec.firth),
            settings,
            start=start,
        )

    if is_fitted_in_core(spec.covariance, settings):
        fit = given(spec.covariance, start)
        scale = fit.equations.covariance.pinned_scale or (1.0 if spec.unit_scale else None)
        return fit if scale is None else replace(fit, scale=scale)

    estimator = estimator_for(spec)
    fit = source = given(INDEPENDENT, start)
    last = np.zeros(basis.width)
    damper = Damper()
    takes_one_step = (
        spec.family.is_linear
        and data.facts.n_rows >= THREADED_ROWS
        and fit.converged
        and not fit.notes
    )
    for iteration in range(1, settings.max_iter + 1):
        working, scale, notes = estimator.estimate(source)
        fit = _stepped(fit, working, settings) if takes_one_step else given(working, fit.point)
        # REML restores what the coefficients take from the residuals, in units of this scale.
        fit = replace(fit, scale=scale) if scale and estimator.method == "reml" else fit
        step = fit.coefficients - source.coefficients
        moved = abs(float(step @ fit.information @ step)) / data.facts.n_rows
        settled = iteration > 1 and moved <= (settings.tol + fit.rounding()) ** 2 * fit.scale
        if estimator.method == "reml":
            # In balanced data the coefficients settle at once, long before the variances.
            change = (
                fit.information.diagonal()
                * source.scale
                / (source.information.diagonal() * fit.scale)
                - 1
            )
            settled = settled and np.abs(change).max() <= 10 * settings.tol
        # The variance criterion already allows for the refit, so it needs one round.
        if settled or estimator.method == "mgv" or not fit.converged:
            break
        length = damper.length(step, last, math.sqrt(moved))
        source = replace(fit, coefficients=source.coefficients + length * step)
        last = step
    else:
        fit = replace(fit, converged=False)
        notes = [*notes, stopped_early(iteration, settings.max_iter)]
    if takes_one_step:
        fit = replace(given(working, fit.coefficients), converged=fit.converged)
    return replace(fit, scale=scale or fit.scale, n_iter=iteration, notes=(*fit.notes, *notes))


def _stepped(fit: Solution, covariance: Covariance, settings: Settings) -> Solution:
    """A linear model's coefficients under another covariance, from one pass. The rest is stale."""
    equations = fit.equations.under(covariance)
    beta = fit.coefficients
    sums = evaluate(fit.data, equations, beta, settings.threads, with_meat=False)
    fit = replace(fit, equations=equations, information=sums.information)
    score = sums.score if fit.penalty is None else sums.score - fit.penalty @ beta
    return replace(fit, coefficients=beta + equations.inverse(fit.penalized_information) @ score)


def estimator_for(spec: ModelSpec) -> CovarianceEstimator:
    if spec.covariance.correlation_part is spec.covariance:
        return CovarianceEstimator(spec.covariance, spec.settings, spec.unit_scale or spec.firth)
    return VisitEstimator(spec.covariance, spec.settings, spec.unit_scale)
