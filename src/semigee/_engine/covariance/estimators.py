"""Chooses how a covariance is estimated, and estimates those that have variances by visit or
level."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from semigee._base.capabilities import COV_BY, SUBGROUPS, VISIT_VARIANCE
from semigee._base.errors import DataError, OptionError
from semigee._base.notes import note
from semigee._base.options import Settings
from semigee._base.threads import ONE_BLAS_THREAD
from semigee._base.types import Floats
from semigee._data.clustered.dataset import ClusterFacts, Dataset
from semigee._data.clustered.rows import Layout, Rows
from semigee._engine.covariance.by_visit import Subjects, maximize, no_variance, visit_variances
from semigee._engine.covariance.estimation import (
    LIKELIHOODS,
    CovarianceEstimate,
    CovarianceEstimator,
    method_for,
)
from semigee._engine.covariance.likelihood import restoring_root, restricted_rows
from semigee._engine.covariance.search import boundary_notes
from semigee._engine.covariance.visit_matrices import VisitMatrix, first_matrix
from semigee._engine.estimating import Solution, pearson_rows
from semigee._engine.outcome import Outcome
from semigee.cov._by_level import LevelCovariances
from semigee.cov._by_visit import MOST_VISITS, VisitVariances
from semigee.cov._interface import Covariance
from semigee.cov._serial import ARMA11, INDEPENDENT, RsmCovariance
from semigee.cov._visits import visit_of

Estimator: TypeAlias = Callable[[Solution], CovarianceEstimate]

_MIXED_DECAYS = (ARMA11.name, RsmCovariance.name)


def estimator_for(
    free: Covariance, settings: Settings, unit_scale: bool, facts: ClusterFacts
) -> Estimator:
    """The function that estimates `free` from a fit. It may remember its last answer, as a
    start."""
    if goes_by_visit(free, settings, unit_scale, facts):
        return VisitLikelihood(free, settings)
    if isinstance(free, LevelCovariances):
        parts = [estimator_for(part, settings, False, facts) for part in free.parts]
        return partial(_by_level, free, parts, settings)
    if isinstance(free, VisitVariances):
        return partial(
            _visit_moments, free, CovarianceEstimator(free.inner, replace(settings, ddof=0), True)
        )
    return CovarianceEstimator(free, settings, unit_scale)


def goes_by_visit(
    free: Covariance, settings: Settings, unit_scale: bool, facts: ClusterFacts
) -> bool:
    """Whether a likelihood is maximized over the matrix of the visits, with its exact
    derivatives."""
    if method_for(free, settings) not in LIKELIHOODS:
        return False
    features = free.features | settings.features
    if VISIT_VARIANCE in features:
        return True
    inner = free.by_level(1.0)[0][1]
    if (
        unit_scale
        or not features.isdisjoint([SUBGROUPS, "grid="])
        or not inner.is_free
        or not facts.is_local
    ):
        return False
    # Several parameters of a decay can have several maxima, for which `Search` tries many starts.
    is_simple = inner.is_tabled or (
        inner.name not in _MIXED_DECAYS and len(inner.axes(facts, 1.0)) == 1
    )
    is_wanted = inner.is_tabled or settings.estimate == "reml" or COV_BY in features
    return (
        is_simple
        and is_wanted
        and len(facts.distinct_times) <= MOST_VISITS
        and not facts.gaps.tied
        and facts.max_size > 1
    )


def level_fits(free: Covariance, fit: Solution) -> list[Solution]:
    """The fit on the clusters of each level, with that level's share of the lost degrees of
    freedom."""
    if not isinstance(free, LevelCovariances):
        return [fit]
    rows = fit.data.rows()
    datasets = (Dataset(rows.take_clusters(each)) for each in free.clusters_by_level(rows.layout))
    return [
        replace(fit, data=data, df_lost=fit.df_lost * data.facts.n_rows / len(rows))
        for data in datasets
    ]


def joined_levels(free: Covariance, parts: Sequence[CovarianceEstimate]) -> CovarianceEstimate:
    if not isinstance(free, LevelCovariances):
        return parts[0]
    scales = tuple(float(part.scale or 0) for part in parts)
    found = replace(free, parts=tuple(part.covariance for part in parts), scales=scales)
    notes = [
        each._replace(part=f"level {label}")
        for label, part in zip(free.labels, parts)
        for each in part.notes
    ]
    return CovarianceEstimate(found, found.pinned_scale, notes)


def _by_level(
    free: LevelCovariances, estimators: list[Estimator], settings: Settings, fit: Solution
) -> CovarianceEstimate:
    """Given the coefficients and their covariance, the levels' equations are apart."""
    is_likelihood = method_for(free, settings) in LIKELIHOODS
    parts = []
    for estimator, own in zip(estimators, level_fits(free, fit)):
        own = replace(own, equations=fit.equations.under(INDEPENDENT))
        own = replace(own, df_lost=0.0) if is_likelihood else own
        found = estimator(own)
        if found.scale is None:
            rows = restricted_rows(
                own.data.rows(), own.equations, own.coefficients, _restoring(own, settings)
            )
            columns = np.column_stack([rows.x, rows.response])
            relative = found.covariance.variances(rows.layout)
            columns /= 1 if relative is None else np.sqrt(relative)[:, None]
            if is_likelihood:
                columns = found.covariance.whitener(rows.layout).apply(columns)
            found = found._replace(
                scale=float(np.square(columns).sum()) / (len(rows) - own.df_lost)
            )
        parts.append(found)
    return joined_levels(free, parts)


def _restoring(fit: Solution, settings: Settings) -> Floats:
    return restoring_root(fit) if settings.estimate == "reml" else np.empty((fit.basis.width, 0))


def _require_correlation(free: Covariance, layout: Layout) -> None:
    own = free.correlation_part.variances(layout)
    if own is not None and not np.allclose(own, 1):
        raise OptionError(
            "A fixed covariance has its own variances. Give variance='visit' a correlation."
        )


def _visit_moments(
    free: VisitVariances, inner: CovarianceEstimator, fit: Solution
) -> CovarianceEstimate:
    rows = fit.data.rows("variance='visit'")
    _require_correlation(free, rows.layout)
    residuals = pearson_rows(rows, fit.equations.under(INDEPENDENT), fit.coefficients)
    variances = visit_variances(residuals, np.asarray(free.visits))
    scaled = replace(free, inner=INDEPENDENT, values=variances)
    found = inner(replace(fit, equations=fit.equations.under(scaled), df_lost=0.0))
    covariance = replace(free, inner=found.covariance, values=variances)
    return CovarianceEstimate(covariance, covariance.pinned_scale, found.notes)


class VisitLikelihood:
    """Maximizes over the parameters of all the levels at once, from its last answer."""

    def __init__(self, free: Covariance, settings: Settings) -> None:
        self.free = free
        self.is_restricted = settings.estimate == "reml"
        self.matrices: list[VisitMatrix] = []

    @ONE_BLAS_THREAD
    def __call__(self, fit: Solution) -> CovarianceEstimate:
        if not fit.scale > 0:
            raise DataError(
                "The model fits the response exactly, so there is no variance to estimate."
            )
        root = restoring_root(fit)
        levels = []
        matrices = []
        for (_, part, _), own in zip(self.free.by_level(1.0), level_fits(self.free, fit)):
            rows = own.data.rows()
            if fit.equations.weighting:
                rows = rows.keep(np.flatnonzero(np.asarray(rows.sampling)))
            residuals = restricted_rows(rows, fit.equations, fit.coefficients, root)
            levels.append(Subjects.of(residuals, own.data.facts.visits))
            if not self.matrices:
                variances = _first_variances(part, own, residuals)
                matrices.append(
                    first_matrix(part, own.data.facts, variances, levels[-1].correlations())
                )
        prior = np.zeros((len(root) + 1,) * 2)
        if fit.penalty is not None:
            sides = np.column_stack([root, -fit.coefficients])
            prior = sides.T @ fit.penalty @ sides / fit.scale
        self.matrices, curvature = maximize(
            levels, self.matrices or matrices, prior, self.is_restricted
        )
        parts = [
            CovarianceEstimate(*each.estimate(), boundary_notes(each.free, each.at_bounds))
            for each in self.matrices
        ]
        found = joined_levels(self.free, parts)
        if not found.covariance.features & {VISIT_VARIANCE, COV_BY} and not self.is_restricted:
            # With one scale, maximum likelihood takes `ddof` as the moments do.
            n_rows = fit.data.facts.n_rows
            scale = (
                None
                if fit.equations.weighting
                else (found.scale or 0) * n_rows / (n_rows - fit.df_lost)
            )
            found = found._replace(scale=scale)
        if curvature is None:
            singular = note("singular covariance", name=self.matrices[0].free.name)
            return found._replace(notes=[singular], failure=Outcome.SINGULAR)
        is_exact = (
            fit.equations.family.is_linear and fit.penalty is None and not fit.equations.weighting
        )
        return found._replace(is_final=is_exact, curvature=curvature)


def _first_variances(free: Covariance, fit: Solution, residuals: Rows) -> Floats:
    if not isinstance(free, VisitVariances):
        return np.array([np.mean(residuals.response**2)])
    rows = fit.data.rows()
    visits = fit.data.facts.visits
    _require_correlation(free, rows.layout)
    variances = visit_variances(residuals, visits)
    # The likelihood would grow without bound as the coefficients came to fit that visit exactly.
    visit = visit_of(rows.layout.clock(), visits)
    examples = np.empty(len(visits))
    examples[visit] = rows.response
    is_constant = np.bincount(visit, rows.response != examples[visit]) == 0
    for k in np.flatnonzero(
        is_constant & (np.bincount(visit) > 1) & fit.equations.family.is_linear
    )[:1]:
        raise no_variance(visits[k], f"response has the same value, {examples[k]:g}, in every row")
    return variances
