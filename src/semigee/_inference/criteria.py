"""Criteria for comparing fits: Pan's QIC, the CIC of Hin and Wang, and AIC and BIC."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from semigee._base.errors import UnsupportedError
from semigee._base.stored import reduced_form
from semigee._base.types import TINY, Floats
from semigee._data.clustered.rows import Rows
from semigee._engine.covariance.estimation import LIKELIHOODS, method_for
from semigee._engine.estimating import Equations, evaluate
from semigee._inference.fitted import FittedModel
from semigee._inference.variance.types import ROBUST, VarianceType
from semigee.cov._serial import INDEPENDENT


class Criteria(NamedTuple):
    """Information criteria. Smaller is better.

    Attributes
    ----------
    qic
        The fit's term plus twice `cic`.
    qicu
        The fit's term plus twice the number of parameters, for comparing mean models.
    cic
        The trace of the independence information times the sandwich, for comparing covariances.

    Examples
    --------
    >>> qic, qicu, cic = fit.qic()
    >>> round(qic - 2 * cic, 6) == round(qicu - 2 * 10, 6)
    True
    """

    qic: float
    qicu: float
    cic: float

    def __reduce__(self) -> tuple[Any, ...]:
        return reduced_form(self)


def _deviance(rows: Rows, equations: Equations, coefficients: Floats) -> Floats:
    at = equations.row_values(rows, coefficients)
    terms = equations.family.deviance(rows.response, at.mean)
    return np.array(
        [np.sum(terms * (1 if rows.weights is None else rows.weights)), np.square(at.pearson).sum()]
    )


def criteria(model: FittedModel, scale: float | None, variance: VarianceType) -> Criteria:
    """The fit's term is the deviance over the scale, or N log(deviance / N) if that is unknown."""
    model.require("qic()")
    solution = model.solution
    n_rows = model.data.facts.n_rows
    family = solution.equations.family
    independent = solution.equations.under(INDEPENDENT)
    data = solution.data
    if model.variance_function:
        data = data.derive(partial(replace, weights=model.data.rows().weights))
    deviance, pearson = data.total(_deviance, independent, solution.coefficients)
    scale = 1.0 if scale is None and family.has_unit_scale else scale
    fit_term = (
        n_rows * math.log(max(deviance, TINY) / n_rows) if scale is None else deviance / scale
    )
    information = evaluate(
        data, independent, solution.coefficients, model.settings.threads
    ).information
    covariance = model.solution_covariance(variance if variance.is_empirical else ROBUST)
    # Curves that were profiled out of the solution count by their degrees of freedom.
    curves = max(model.n_effective - solution.basis.width, 0.0)
    dispersion = scale or max(pearson, TINY) / (n_rows - solution.df_lost)
    cic = float(np.sum(information * covariance)) / dispersion + curves
    return Criteria(float(fit_term + 2 * cic), float(fit_term + 2 * model.n_effective), float(cic))


class GaussianCriteria(NamedTuple):
    llf: float
    aic: float
    bic: float


def _terms(rows: Rows, equations: Equations, coefficients: Floats) -> Floats:
    at = equations.row_values(rows, coefficients)
    determinant, squares = equations.covariance.whitener(rows.layout).likelihood(at.pearson.copy())
    return np.array([determinant - 2 * np.log(at.precision).sum(), squares])


def gaussian_criteria(model: FittedModel) -> GaussianCriteria:
    solution = model.spline_solution("A likelihood")
    spec = model.request
    method = spec and method_for(spec.covariance, spec.settings)
    if (
        spec is None
        or not model.family.is_linear
        or method not in (None, *LIKELIHOODS)
        or spec.weighting
        or spec.unit_scale
    ):
        model.data.require_rows("A likelihood")
        raise UnsupportedError(
            "llf, aic and bic are for Gaussian fits by sg.gee with estimate='ql' or 'reml', and "
            "no sampling weights." + " Use qic()." * model.allows("qic()")
        )
    restricted = model.settings.estimate == "reml"
    facts = model.data.facts
    determinant, squares = solution.data.total(_terms, solution.equations, solution.coefficients)
    count = facts.n_rows - restricted * solution.basis.width
    if restricted:
        if solution.penalty is not None:
            raise UnsupportedError(
                "With ps(), the restricted likelihood is not comparable between fits. Use "
                "estimate='ql'."
            )
        # In the units of the formula's own columns.
        determinant += (
            np.linalg.slogdet(solution.information)[1]
            - 2 * np.linalg.slogdet(solution.basis.linear.to_user())[1]
        )
    scale = spec.covariance.pinned_scale or squares / count
    llf = -0.5 * float(determinant + count * math.log(2 * math.pi * scale) + squares / scale)
    size = model.n_effective + spec.covariance.count_parameters(facts)
    size += solution.equations.n_parameters - solution.basis.n_effective
    return GaussianCriteria(llf, 2 * size - 2 * llf, size * math.log(count) - 2 * llf)
