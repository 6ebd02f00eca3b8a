"""The stages of a kernel estimator: bandwidth, independence fit, covariance, final fit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from semigee._base.notes import Note, note
from semigee._base.types import Floats, Indices
from semigee._data.clustered.dataset import Dataset
from semigee._engine.choosing import Trace
from semigee._engine.covariance.estimation import CovarianceEstimator
from semigee._engine.local.bandwidth import METHODS, bandwidth_option, in_bulk, narrowest_bandwidth
from semigee._engine.local.problem import CANONICAL, Window, distinct_of
from semigee._engine.local.variance_function import VarianceFunction
from semigee._estimators.kernel.profile import Profile, ProfileFit
from semigee.cov._interface import Covariance
from semigee.cov._serial import INDEPENDENT


@dataclass(frozen=True, eq=False)
class KernelSpec:
    """`variance_bandwidth` is None for a constant variance.

    With `through_curves`, the coefficients' variance allows for what the responses do to them
    through the curves: the Z2 term of Lin and Carroll. With `bridges_gaps`, the curves cross in a
    straight line any gap in the covariate that is wider than the bandwidth.
    """

    window: Window
    covariance: Covariance
    local_covariance: Covariance = INDEPENDENT
    symmetric: bool = True
    variance_bandwidth: float | str | None = None
    through_curves: bool = False
    bridges_gaps: bool = False

    @property
    def is_correlated(self) -> bool:
        return not (self.covariance.is_independent and self.local_covariance.is_independent)


@dataclass(frozen=True, eq=False)
class KernelFit:
    profile: Profile
    spec: KernelSpec
    fit: ProfileFit
    variance_function: VarianceFunction | None = None
    trace: Trace | None = None
    notes: tuple[Note, ...] = ()

    def replicate(self, clusters: Indices) -> KernelFit:
        """The fit on a draw of the clusters, at the same bandwidths and covariances."""
        profile = self.profile.take(clusters)
        function = self.variance_function
        fit = _final_fit(profile, self.spec, function(profile.rows) if function else None, self.fit)
        return KernelFit(profile, self.spec, fit)


def _final_fit(
    profile: Profile, spec: KernelSpec, variances: Floats | None, start: ProfileFit
) -> ProfileFit:
    return profile.fit(
        spec.window,
        spec.covariance,
        local_covariance=spec.local_covariance,
        symmetric=spec.symmetric,
        variances=variances,
        start=start,
    )


def fit_kernel(
    profile: Profile, spec: KernelSpec, bandwidth: Any, undersmooth: bool | None
) -> KernelFit:
    """The variance and both correlations come from the residuals under independence."""
    facts = profile.data.facts
    settings = profile.settings
    covariance = spec.covariance.prepared(facts)
    local = spec.local_covariance.prepared(facts)
    given = bandwidth_option("bandwidth", bandwidth, ("auto", *METHODS))
    trace = None
    notes = covariance.notes()
    if isinstance(given, str):
        h, trace = profile.choose_bandwidth("cv" if given == "auto" else given, spec.window)
        h = max(h, _spanning_visits(profile, spec.window)) if given == "auto" else h
        notes += _skew_notes(profile)
    else:
        h = given
    narrower = undersmoothed(h, undersmooth, isinstance(given, str), spec, profile)
    if narrower != h:
        notes.append(note("undersmoothed", chosen=h, used=narrower))
    spec = replace(
        spec, window=spec.window._replace(bandwidth=narrower), bridges_gaps=isinstance(given, str)
    )
    first = profile.fit(spec.window)
    if not spec.is_correlated and spec.variance_bandwidth is None:
        return KernelFit(profile, spec, first, None, trace, (*notes, *first.solution.notes))

    standardized = first.solution
    function = None
    variances = None
    if spec.variance_bandwidth is not None:
        terms = profile.design.basis.terms
        residuals = standardized.by_row().pearson
        function = VarianceFunction.of(
            profile.rows, terms, residuals, spec.variance_bandwidth, spec.window.kernel
        )
        variances = function(profile.rows)
        notes = notes + function.notes
        data = Dataset(standardized.data.rows().reweighted(1 / variances), facts)
        standardized = replace(standardized, data=data, scale=1.0)
    found, local_found = (
        CovarianceEstimator(each, settings, function is not None)(standardized)
        for each in (covariance, local)
    )
    spec = replace(spec, covariance=found.covariance, local_covariance=local_found.covariance)
    fit = _final_fit(profile, spec, variances, first)
    fit = replace(fit, solution=replace(fit.solution, scale=found.scale or fit.solution.scale))
    notes += [*found.notes, *local_found.notes, *fit.solution.notes]
    return KernelFit(profile, spec, fit, function, trace, tuple(dict.fromkeys(notes)))


def undersmoothed(
    h: float, option: bool | None, chosen: bool, spec: KernelSpec, profile: Profile
) -> float:
    """The bandwidth times the n^(-2/15) of Lin and Carroll, where that is wanted or needed.

    Unasked, it stops where a window would no longer hold the neighbouring values of the covariate.
    """
    layout = profile.rows.layout
    t = profile.design.points(profile.rows)
    narrower = h * layout.n_clusters ** (-2 / 15)
    if option is not None:
        return narrower if option else h
    varies = bool((t != np.repeat(t[layout.starts[:-1]], layout.sizes)).any())
    if not (chosen and spec.through_curves and varies):
        return h
    return min(max(narrower, narrowest_bandwidth(t, spec.window)), h)


def _skew_notes(profile: Profile) -> list[Note]:
    name = profile.design.covariate
    if profile.design.scale:
        return [note("log scale", name=name, centre=profile.design.scale.centre)]
    if in_bulk(profile.sorted_points).all():
        return []
    return [note("long tail", name=name)]


# Visits are scheduled if each time has this many rows on average.
ROWS_AT_A_VISIT = 8


def _spanning_visits(profile: Profile, window: Window) -> float:
    """On scheduled visits, the bandwidth that reaches a subject's next one; otherwise 0.

    Within a narrower window, the rows at neighbouring times are other subjects'. Cross-validation
    would then reward a curve for following the differences between cohorts.
    """
    rows = profile.rows
    t = profile.design.points(rows)
    distinct = distinct_of(profile.sorted_points)
    if ROWS_AT_A_VISIT * len(distinct) > len(t) or not rows.layout.varies_within(t).any():
        return 0.0
    order = np.lexsort((t, rows.layout.cluster_of_row()))
    gaps = np.delete(np.diff(t[order]), rows.layout.starts[1:-1] - 1)
    step = float(np.median(gaps[gaps > 0]))
    # Times that are merely rounded are far closer together than a subject's visits.
    is_staggered = step < 5 * np.median(np.diff(distinct))
    return is_staggered * 1.05 * step * CANONICAL[window.kernel] / CANONICAL["epanechnikov"]
