"""Forecasts a subject's new rows from its earlier ones (Fan, Huang and Li, section 5.3)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from semigee._base.capabilities import SUBGROUPS
from semigee._base.errors import DataError
from semigee._base.types import Array, Floats, Indices, ranks_in
from semigee._core.whiten import Whitener
from semigee._data.clustered.dataset import facts_of
from semigee._data.clustered.rows import Layout, Rows, ranges
from semigee._data.columns.column import Column
from semigee._data.columns.containers import as_column
from semigee._data.reading.reader import group
from semigee._inference.fitted import NEIGHBOUR_STEP, FittedModel
from semigee.cov._dense import Entries, require_estimated, whitening_triangles

# New rows are conditioned in blocks with about this many (new, earlier) pairs.
BLOCK_PAIRS = 1 << 21

# The share of a variance that a history explains passes 1 by no more than this through rounding.
EXPLAINED_ROUNDING = 1e-7


def _joined(
    first: Array | None, second: Array | None, sizes: tuple[int, int], absent: float
) -> Floats | None:
    if first is None and second is None:
        return None
    both = (
        np.full(size, absent) if part is None else part
        for part, size in zip((first, second), sizes)
    )
    return np.concatenate(list(both))


def _stack(history: Rows, new: Rows) -> Rows:
    sizes = len(history), len(new)
    return Rows(
        np.vstack([history.x, new.x]),
        {
            name: np.concatenate([history.covariates[name], values])
            for name, values in new.covariates.items()
        },
        Layout.singletons(sum(sizes)),
        None,
        _joined(history.weights, new.weights, sizes, 1.0),
        _joined(history.offset, new.offset, sizes, 0.0),
    )


def _merged_layout(history: Layout, new: Layout) -> tuple[Layout, Indices]:
    """One layout of both, the history first among ties, and the order that sorts the rows."""
    ids = [np.repeat(layout.ids, layout.sizes) for layout in (history, new) if layout.n_rows]
    if len({each.dtype.kind in "iuf" for each in ids}) > 1:
        raise DataError("The ids are numbers in one of new and history, but not in the other.")
    time = _joined(history.time, new.time, (history.n_rows, new.n_rows), 0.0)
    layout, order = group(as_column("groups", np.concatenate(ids)), time)
    order = np.arange(layout.n_rows) if order is None else order
    # Without a history, new rows are forecast alone, and need no subgroups.
    keys = [
        np.arange(each.n_rows, dtype=np.int64) if each.subgroups is None else each.subgroups
        for each in (history, new)
    ]
    return replace(layout, subgroups=np.concatenate(keys)[order]), order


def _observed_twins(layout: Layout, is_new: Array) -> Indices:
    """For each row, the history row with its id and time, or -1. Repeats pair off in order."""
    fresh = np.append(True, np.diff(layout.clock()) != 0)
    fresh[layout.starts[:-1]] = True
    firsts = np.flatnonzero(fresh)
    tie = np.cumsum(fresh) - 1
    n_observed = np.bincount(tie, ~is_new).astype(np.int64)[tie]
    turn = np.arange(layout.n_rows) - firsts[tie] - n_observed
    twins = firsts[tie] + np.minimum(turn, n_observed - 1)
    return np.where(is_new & (n_observed > 0), twins, -1)


def _twins_in_subgroups(layout: Layout, is_new: Array) -> Indices:
    """Rows of different subgroups may share a time without being one measurement."""
    finer, order = group(Column("", layout.subgroup_of_row), layout.time)
    order = np.arange(layout.n_rows) if order is None else order
    found = _observed_twins(finer, is_new[order])
    twins = np.empty(layout.n_rows, dtype=np.int64)
    twins[order] = np.where(found < 0, -1, order[found])
    return twins


def _history_whitener(
    model: FittedModel, layout: Layout, past: Indices, entries: Entries
) -> Whitener:
    covariance = model.covariance
    own = layout.keep(past)
    if covariance.has_linear_cost:
        own = replace(own, time=layout.clock()[past])
        covariance.check(facts_of(own))
        return covariance.whitener(own)
    packed = whitening_triangles(own, lambda later, earlier: entries(past[later], past[earlier]))
    return Whitener(own.starts).triangular(own.triangle_offsets()[:-1], packed)


def _condition(
    model: FittedModel, layout: Layout, is_new: Array, residuals: Floats, entries: Entries
) -> Floats:
    """For each row: its expected standardized residual, and the share of variance explained."""
    found = np.zeros((2, layout.n_rows))
    past = np.flatnonzero(~is_new)
    cluster = layout.cluster_of_row()
    counts = np.bincount(cluster[past], minlength=layout.n_clusters)
    targets = np.flatnonzero(is_new & (counts[cluster] > 0))
    if not len(targets):
        return found
    whitener = _history_whitener(model, layout, past, entries)
    firsts = np.cumsum(counts) - counts
    renumbered = np.cumsum(counts > 0) - 1
    cuts = np.flatnonzero(np.diff(np.cumsum(counts[cluster[targets]]) // BLOCK_PAIRS)) + 1
    for block in np.split(targets, cuts):
        own = cluster[block]
        a = np.repeat(block, counts[own])
        b = past[ranges(firsts[own], counts[own])[0]]
        correlations = require_estimated(entries(np.maximum(a, b), np.minimum(a, b)))
        found[:, block] = whitener.condition(residuals[past], renumbered[own], correlations)
    if not (found[1] < 1 + EXPLAINED_ROUNDING).all():
        raise DataError(
            "The fitted covariance is not positive definite on the rows of cluster "
            f"{layout.label(cluster[np.argmin(found[1] < 1 + EXPLAINED_ROUNDING)])}, so it gives "
            "no forecast."
        )
    return found


def forecast(
    model: FittedModel, new: list[Rows], history: list[Rows], new_measurement: bool
) -> tuple[Floats, Floats]:
    """The conditional mean and standard deviation of each new row, in the order of `new`."""
    n_past = len(history[0])
    family = model.family
    if not len(new[0]):
        return np.empty(0), np.empty(0)
    layout, order = _merged_layout(history[0].layout, new[0].layout)
    parts = [_stack(old, fresh).take(order, layout) for old, fresh in zip(history, new)]
    is_new = order >= n_past
    eta = model.eta(parts[0])
    twins = np.full(layout.n_rows, -1)
    if layout.time is not None and not new_measurement:
        twins = (
            _observed_twins(layout, is_new)
            if SUBGROUPS not in model.covariance.features
            else _twins_in_subgroups(layout, is_new)
        )
    kept = np.flatnonzero(twins < 0)
    repeated = np.flatnonzero(twins >= 0)

    # A repeated row is no row of the subject's schedule: it shares its twin's residual.
    mean = family.moments(eta).mean
    sd = np.empty(layout.n_rows)
    distinct = [part.keep(kept) for part in parts]
    sd[kept], entries = model.response_covariance(distinct, eta[kept])
    if not (np.isfinite(mean).all() and np.isfinite(sd[kept]).all()):
        raise DataError(f"Some rows have means that the {family.name} family does not allow.")
    cluster = layout.cluster_of_row()
    has_history = np.bincount(cluster, ~is_new)[cluster] > 0
    sd[kept] = model.marginal_sds(distinct, eta[kept], sd[kept], has_history[kept])
    own = model.family_variances(parts[0], eta)
    sd[repeated] = sd[twins[repeated]] * np.sqrt(own[repeated] / own[twins[repeated]])
    observed = mean.copy()
    observed[~is_new] = history[0].response[order[~is_new]]
    residuals = (observed - mean) / sd
    found = np.ones((2, layout.n_rows))
    found[:, kept] = _condition(model, distinct[0].layout, is_new[kept], residuals[kept], entries)
    found[0, repeated] = residuals[twins[repeated]]

    back = ranks_in(order)[n_past:]
    return (mean + sd * found[0])[back], (sd * np.sqrt(np.maximum(1 - found[1], 0)))[back]


def with_estimation_error(
    model: FittedModel,
    new: list[Rows],
    history: list[Rows],
    new_measurement: bool,
    found: tuple[Floats, Floats],
) -> tuple[Floats, Floats | float]:
    """The standard deviation and degrees of freedom of a forecast's error, by the delta method.

    The variance of the estimated mean is added. That of the estimated log standard deviation, v,
    gives 1 / (2 v) degrees of freedom, as it would for a sample variance.
    """
    mean, sd = found
    of_mean = np.zeros(len(sd))
    of_log_sd = np.zeros(len(sd))
    count = 0
    for neighbour in model.neighbours():
        other_mean, other_sd = forecast(neighbour, new, history, new_measurement)
        of_mean += ((other_mean - mean) / NEIGHBOUR_STEP) ** 2
        of_log_sd += (
            np.divide(other_sd - sd, sd, out=np.zeros(len(sd)), where=sd > 0) / NEIGHBOUR_STEP
        ) ** 2
        count += 1
    if not count:
        return sd, np.inf
    # The variance was fitted to residuals, which every parameter has made smaller.
    n_rows = model.data.facts.n_rows
    restored = sd**2 * n_rows / max(n_rows - count, 1)
    return np.sqrt(restored + of_mean), np.maximum(0.5 / np.maximum(of_log_sd, 1e-12), 1)
