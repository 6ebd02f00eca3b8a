"""Residuals, the influence of clusters, and checks of the covariance."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from semigee._base.capabilities import VISIT_VARIANCE
from semigee._base.errors import DataError, SemigeeError, suggestion
from semigee._base.options import real, whole
from semigee._base.types import Floats
from semigee._data.clustered.rows import Layout, Rows, has_id
from semigee._data.columns.column import from_days
from semigee._data.columns.inputs import read_points
from semigee._inference.fitted import FittedModel
from semigee._results.prediction import FORECAST_ROLES
from semigee._results.report import labelled
from semigee.cov._by_visit import VisitVariances
from semigee.cov._dense import Entries, check_dense, full_matrix

if TYPE_CHECKING:
    import pandas as pd

# In the variogram, a row is paired with at most this many earlier ones.
NEIGHBOURS = 3000


def residuals(model: FittedModel, which: str) -> Floats:
    """By sorted row: the "mean", or the "raw", "pearson" or "whitened" residuals."""
    solution = model.solution
    rows = model.data.rows("Fitted values and residuals")
    at = model.by_row("Residuals")
    if which == "whitened":
        whitener = solution.equations.covariance.whitener(rows.layout)
        return whitener.apply(at.pearson[:, None].copy())[:, 0] / np.sqrt(solution.scale)
    if which == "mean":
        return at.mean.copy()
    raw = rows.response - at.mean
    return raw if which == "raw" else raw / np.sqrt(model.fitted_variances(at.eta))


def influence(model: FittedModel) -> pd.DataFrame:
    solution = model.solution
    layout = model.data.rows("influence").layout
    model.require("influence()")
    if not solution.basis.width:
        raise model.refuse("Without a linear term, influence")
    effects, leverage = model.sandwich.by_cluster(1.0, "influence")
    cook = np.einsum("ij,ij->i", effects @ solution.information, effects)
    changes = model.deletion_effects(effects) @ model.coefficients().contrast.T
    table = {"size": layout.sizes, "leverage": leverage}
    table["cooks_distance"] = cook / (leverage.sum() * solution.scale)
    table |= {f"change[{name}]": column for name, column in zip(model.basis.names, changes.T)}
    return labelled(table, layout.ids, list(table)).rename_axis("group")


def _standardized(model: FittedModel, purpose: str) -> tuple[Rows, Floats, Entries]:
    """The rows, their residuals over the fitted sd, and the fitted correlations."""
    parts = model.fitted_parts(purpose)
    if parts[0].layout.sizes.max() == 1:
        raise DataError(f"{purpose} needs a cluster with two rows.")
    at = model.by_row(purpose)
    sd, entries = model.response_covariance(parts, at.eta)
    return parts[0], (parts[0].response - at.mean) / sd, entries


def variogram(model: FittedModel, bins: int, max_lag: float | None) -> pd.DataFrame:
    from semigee._core.pairs import variogram_sums

    rows, standardized, entries = _standardized(model, "The variogram")
    layout = rows.layout
    clock = rows.layout.clock()
    bins = whole("bins", bins, 1, 10_000)
    if max_lag is None:
        firsts = layout.starts[:-1]
        lasts = np.minimum(layout.starts[1:] - 1, firsts + NEIGHBOURS)
        max_lag = float((clock[lasts] - clock[firsts]).max()) or 1.0
    max_lag = real("max_lag", max_lag, 0)
    pairs, lags, sample = variogram_sums(
        layout.starts, clock, standardized, max_lag, bins, NEIGHBOURS
    )
    used = pairs > 0
    covariance = model.covariance
    sample = sample[used] / pairs[used]
    lags = lags[used] / pairs[used]
    pairs = pairs[used]
    correlation = covariance.at_lags(lags)
    if correlation is None:
        check_dense(layout)
        later, earlier = layout.pairs(diagonal=False)
        gaps = clock[later] - clock[earlier]
        slots = np.minimum((gaps / max_lag * bins).astype(int), bins - 1)
        correlation = (
            np.bincount(slots, entries(later, earlier) * (gaps <= max_lag), bins)[used] / pairs
        )
    scale = model.solution.scale
    table = {"lag": lags, "sample": scale * sample, "fitted": scale * (1 - correlation)}
    return labelled(table | {"pairs": pairs.astype(int)}, range(len(lags)), [*table, "pairs"])


# A time with this many rows has a mean square that is steady enough to standardize them.
_ROWS_OF_A_VISIT = 10


def _rescaled_by_visit(residuals: Floats, clock: Floats) -> Floats:
    """Residuals with unit mean square at each scheduled visit. A variance that the model gets wrong
    at one of two neighbouring visits would otherwise pass for a weak correlation."""
    _, visit, counts = np.unique(clock, return_inverse=True, return_counts=True)
    squares = np.bincount(visit, residuals**2) / counts
    is_steady = (counts >= _ROWS_OF_A_VISIT) & (squares > 0)
    return residuals / np.sqrt(np.where(is_steady, squares, 1))[visit]


def correlation_surface(model: FittedModel, at: Any, bandwidth: float | None) -> pd.DataFrame:
    """The correlation of the pairs of residuals near each two times, under the Epanechnikov kernel.

    Equation (16) of Fan, Huang and Li is their mean product, which is a correlation only if the
    variance that standardizes them is right. So it is kept for a smooth variance, as they have.
    """
    from semigee._core.pairs import surface_sums

    rows, standardized, _ = _standardized(model, "The correlation surface")
    layout = rows.layout
    clock = rows.layout.clock()
    datatype = model.reader.roles.time_type
    grid = (
        np.linspace(clock.min(), clock.max(), 25) if at is None else read_points("at", at, datatype)
    )
    whole("The number of points", len(grid), 1, 1000)
    h = real("bandwidth", np.ptp(clock) / 6 or 1.0 if bandwidth is None else bandwidth, 0)
    if not model.variance_function:
        # A joint model's variance depends on which rows a subject has, and would blur the products.
        fitted_at = model.by_row("The correlation surface")
        sd = np.sqrt(model.family_variances(rows, fitted_at.eta))
        standardized = _rescaled_by_visit((rows.response - fitted_at.mean) / sd, clock)
    ones = np.ones(len(rows))
    products, squares = (
        surface_sums(layout.starts, clock, one, other, grid, h, "epanechnikov")
        for one, other in (
            (standardized, standardized),
            (ones if model.variance_function else standardized**2, ones),
        )
    )
    products = products.ravel()
    weights = np.sqrt(squares * squares.T).ravel()
    s = np.repeat(grid, len(grid))
    t = np.tile(grid, len(grid))
    pairs = Layout(
        2 * np.arange(len(s) + 1, dtype=np.int64),
        np.arange(len(s)),
        np.sort([s, t], axis=0).T.ravel(),
    )
    try:
        fitted = model.covariance.entries(pairs)(*pairs.pairs(diagonal=False))
    except SemigeeError:
        # The structure exists only at visits, or depends on more than the two times.
        fitted = np.full(len(s), np.nan)
    estimate = np.divide(products, weights, out=np.full(len(s), np.nan), where=weights > 0)
    table = {
        "s": from_days(s, datatype),
        "t": from_days(t, datatype),
        "estimate": np.clip(estimate, -1, 1),
        "fitted": fitted,
    }
    return labelled(table, range(len(s)), list(table))


def covariance_matrix(model: FittedModel, subject: Any) -> pd.DataFrame:
    is_fitted = (isinstance(subject, tuple) or np.ndim(subject) == 0) and not (
        hasattr(subject, "columns") or isinstance(subject, dict)
    )
    if is_fitted:
        parts = model.fitted_parts("covariance_matrix")
        ids = parts[0].layout.ids
        cluster = np.flatnonzero(has_id(ids, subject))
        if not len(cluster):
            raise DataError(
                f"The fit has no cluster {subject!r}. {suggestion(subject, ids[:5000])}"
            )
        parts = [part.take_clusters(cluster) for part in parts]
    else:
        parts = model.reader.read(subject, FORECAST_ROLES)
    layout = parts[0].layout
    if layout.n_clusters != 1:
        raise DataError(f"Give the rows of one cluster, not of {layout.n_clusters}.")
    check_dense(layout)
    sd, entries = model.response_covariance(parts, model.eta(parts[0]))
    if not is_fitted:
        model.marginal_sds(parts, model.eta(parts[0]), sd, np.ones(len(sd), dtype=bool))
    matrix = full_matrix(np.arange(len(sd)), entries, layout) * sd * sd[:, None]
    times = model.reader.roles.times(layout.clock())
    return labelled(matrix, times, times)


def variance_function(model: FittedModel, at: Any) -> pd.DataFrame:
    function = model.variance_function
    covariance = model.covariance
    if VISIT_VARIANCE in covariance.features:
        import pandas as pd

        roles = model.reader.roles
        tables = []
        for level, part, scale in covariance.by_level(model.solution.scale):
            x = (
                np.asarray(cast(VisitVariances, part).visits)
                if at is None
                else read_points("at", at, roles.time_type)
            )
            relative = np.asarray(part.variances(replace(Layout.singletons(len(x)), time=x)))
            tables.append(
                pd.DataFrame(
                    {"x": roles.times(x), "estimate": scale * relative}
                    | ({"level": level} if level else {})
                )
            )
        return pd.concat(tables, ignore_index=True)
    if function is None:
        raise model.refuse("Without variance='smooth' or 'visit', variance_function")
    datatype = (
        model.basis.terms.smooths[0].datatype
        if function.covariate
        else model.reader.roles.time_type
    )
    x = np.linspace(*function.limits, 100) if at is None else read_points("at", at, datatype)
    table = {"x": from_days(x, datatype), "estimate": model.solution.scale * function.at(x)}
    return labelled(table, range(len(x)), list(table))
