"""From rows to a spline model: the one route of the formula, array and Dask paths."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from semigee._base.capabilities import SMOOTH_VARIANCE, VISIT_VARIANCE, require_compatible
from semigee._base.threads import blas_for
from semigee._base.types import Floats
from semigee._data.clustered.dataset import Dataset, digest
from semigee._data.clustered.rows import Rows
from semigee._data.reading.reader import Reader
from semigee._engine.estimating import Solution
from semigee._engine.fitting import ModelSpec
from semigee._engine.local.variance_function import VarianceFunction
from semigee._engine.smoothness.route import fit_splines
from semigee._estimators.arguments import starting_values, term_features
from semigee._estimators.spline.model import SplineModel
from semigee._inference.variance.likelihood import LikelihoodSandwich, has_likelihood_df
from semigee._inference.variance.sandwich import Refits, Sandwich
from semigee._inference.variance.two_way import TwoWaySandwich
from semigee._inference.variance.weighted import WeightedSandwich
from semigee._terms.basis import Basis
from semigee._terms.knots import SortedCovariates
from semigee.cov._serial import INDEPENDENT


def spline_model(
    reader: Reader,
    data: Dataset,
    spec: ModelSpec,
    first: tuple[Basis, SortedCovariates],
    variance_bandwidth: float | str | None = None,
    start: Any = None,
) -> SplineModel:
    """Chooses the smoothness, and fits. `first` is the basis to begin with, and what places knots.

    A smooth variance is estimated from the independence residuals, and joins the weights.
    """
    spec = replace(spec, covariance=spec.covariance.prepared(data.facts))
    basis, covariates = first
    spec, weighted = with_weighting(spec, data)
    require_compatible(spec.features | term_features(basis.terms))
    function = None
    if variance_bandwidth is not None:
        require_compatible({SMOOTH_VARIANCE, *spec.features})
        rows = data.rows("variance='smooth'")
        independent = fit_splines(
            data, replace(spec, covariance=INDEPENDENT), basis, covariates
        ).solution
        function = VarianceFunction.of(
            rows, basis.terms, independent.by_row().pearson, variance_bandwidth, "epanechnikov"
        )
        weighted = weighted.derive(Rows.reweighted, 1 / function(rows))
        spec = replace(spec, unit_scale=True)
    with blas_for(basis.width, data.facts.n_rows):
        found = fit_splines(
            weighted,
            spec,
            basis,
            covariates,
            None if start is None else partial(starting_values, start),
        )
        sandwich = sandwich_for(spec, found.solution)
    return SplineModel(
        title=SPLINE_TITLE,
        reader=reader,
        data=data,
        sandwich=sandwich,
        notes=(
            *found.solution.notes,
            *(function.notes if function else ()),
            *spec.covariance.notes(),
            *sandwich.notes,
        ),
        traces=found.traces,
        variance_function=function,
        spec=spec,
        rivals=found.rivals,
    )


@digest
def _weight_facts(rows: Rows) -> Floats:
    return np.array([0.0 if rows.sampling is None else rows.sampling.sum(), rows.is_planned])


def _weight_moments(rows: Rows) -> Floats:
    weights = np.asarray(rows.sampling)
    return np.array([np.count_nonzero(weights), weights.sum(), weights @ weights])


def _scaled_weights(rows: Rows, factor: float) -> Rows:
    return replace(rows, sampling=factor * np.asarray(rows.sampling))


def with_weighting(spec: ModelSpec, data: Dataset) -> tuple[ModelSpec, Dataset]:
    """Sampling weights get a mean of 1, so that a penalty has the meaning that it has without
    them."""
    total, planned = data.total(_weight_facts)
    if not total:
        return spec, data
    if planned:
        return replace(spec, weighting="planned"), data
    return replace(spec, weighting="sampled"), data.derive(
        _scaled_weights, data.facts.n_rows / total
    )


def sandwich_for(spec: ModelSpec, solution: Solution, refits: Refits | None = None) -> Sandwich:
    if spec.is_crossed:
        return TwoWaySandwich.of(solution, spec.settings)
    if spec.weighting:
        count, total, squares = solution.data.total(_weight_moments)
        return WeightedSandwich(
            solution, spec.settings, refits, unevenness=float(count * squares / total**2)
        )
    if VISIT_VARIANCE in spec.features or has_likelihood_df(spec):
        return LikelihoodSandwich(solution, spec.settings, spec=spec)
    return Sandwich(solution, spec.settings, refits)


SPLINE_TITLE = "Spline GEE"
