"""Chooses a bandwidth, on a least-squares working problem under independence."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from semigee._base.options import Settings, choice, real
from semigee._base.threads import THREADED_ROWS, in_order, threads_for, with_progress
from semigee._base.types import Floats, Mask, ranks_in
from semigee._core.folds import FoldedRows
from semigee._core.knots import quantiles
from semigee._core.lanes import N_LANES
from semigee._core.sorting import take_rows
from semigee._engine.choosing import Trace, fold_count, fold_labels, parabola_minimum
from semigee._engine.local.problem import CANONICAL, LocalProblem, Window, distinct_of
from semigee._engine.local.screening import SortedRows, screened_errors

METHODS = ("cv", "plugin", "ebbs")
N_CANDIDATES = 18
EBBS_POINTS = 25
FOLDS = 5


def bandwidth_option(what: str, value: Any, methods: tuple[str, ...] = METHODS) -> float | str:
    """A positive number, or the name of a method."""
    if isinstance(value, str):
        return choice(what, value.replace("-", "").replace("_", ""), methods)
    if isinstance(value, np.timedelta64) or hasattr(value, "total_seconds"):
        value = np.timedelta64(value) / np.timedelta64(1, "D")
    return real(what, value, 0)


def choose_bandwidth(
    method: str, problem: LocalProblem, z: Floats, settings: Settings
) -> tuple[float, Trace]:
    """By "cv" or "ebbs". `problem.y` is the working response less a pilot's linear part."""
    kernel = problem.window.kernel
    # The Gaussian kernel has no running sums, so the biweight stands in for it.
    factor = CANONICAL[kernel] / CANONICAL["biweight"] if kernel == "gaussian" else 1.0
    if kernel == "gaussian":
        problem = replace(problem, window=problem.window._replace(kernel="biweight"))
    candidates = _candidates(problem)
    if method == "cv":
        scores = _cross_validation(problem, z, candidates, settings)
        best = int(np.argmax(scores <= scores.min() * (1 + 1e-9)))
    else:
        scores = _empirical_error(problem, candidates)
        rising = np.flatnonzero(scores[:-1] > scores[1:])
        best = int(rising[-1]) + 1 if len(rising) else 0
    chosen = factor * parabola_minimum(candidates, scores, best)
    return chosen, Trace("bandwidth", factor * candidates[::-1], scores[::-1], chosen)


def in_bulk(t: Floats) -> Mask:
    """Of sorted rows, those that decide a bandwidth.

    That is all, unless some lie three interquartile ranges out. Then those outside Tukey's inner
    fences have no say. A narrow window holds a few of them at best, and their wild errors would
    force a wide one on all the rest.
    """
    low, _, high = quantiles(t, None, 3)
    beyond = np.maximum(low - t, t - high)
    has_tail = high > low and beyond.max() > 3 * (high - low)
    return beyond <= (1.5 * (high - low) if has_tail else np.inf)


def _candidates(problem: LocalProblem) -> Floats:
    """From the whole range down to windows that typically hold just enough values."""
    distinct = distinct_of(problem.sorted_t)
    bulk = problem.sorted_t[in_bulk(problem.sorted_t)]
    extent = distinct[-1] - distinct[0]
    few = min(problem.n_local, len(distinct) - 1)
    enough = np.median(distinct[few:] - distinct[:-few]) * 0.77
    narrowest = max(enough, np.ptp(bulk) * max(0.1 * len(bulk) ** -0.25, 4 * few / len(bulk)))
    return np.geomspace(1.03 * extent, min(narrowest, extent / 1.5), N_CANDIDATES)


def _prediction_errors(products: Floats) -> Floats:
    """From the cross-products of training and of held-out rows, in the last three axes."""
    training, held_out = np.moveaxis(products, -3, 0)
    beta = np.linalg.pinv(training[..., :-1, :-1], 1e-12, hermitian=True) @ training[..., :-1, -1:]
    weights = np.concatenate([-beta[..., 0], np.ones((*beta.shape[:-2], 1))], axis=-1)
    return np.einsum("...i,...ij,...j", weights, held_out, weights)


def _total_errors(products: Floats) -> Floats:
    """For each bandwidth, over its folds."""
    return np.asarray(_prediction_errors(products).sum(axis=1))


def _cross_validation(
    problem: LocalProblem, z: Floats, candidates: Floats, settings: Settings
) -> Floats:
    """The weighted mean squared error of held-out clusters.

    A point whose window is too thin keeps its fit from the next larger bandwidth. Leaving out
    one cluster at a time refits the curves, and keeps the coefficients of all the data.
    """
    order = problem.order
    layout = problem.layout
    right = np.column_stack([z, problem.y])
    points = problem.sorted_t
    by = problem.by if problem.is_constant else take_rows(problem.by, order)
    sorted_right = take_rows(right, order)
    weights = np.ones(len(order)) if problem.weights is None else problem.weights.take(order)
    root = np.sqrt(weights)
    cluster = layout.cluster_of_row().take(order)
    n_folds = fold_count(settings.folds or FOLDS, layout.n_clusters)
    counted = in_bulk(points)

    def left_out_products() -> Iterator[Floats]:
        members = (cluster, layout.starts, ranks_in(order))
        both = np.array([sorted_right * root[:, None]] * 2)
        for h in candidates:
            for own, clusters in zip(both, (None, members)):
                levels = problem.at_bandwidth(h).running_sums(right, points, clusters)
                profiled = (sorted_right - np.einsum("nq,nqr->nr", by, levels)) * root[:, None]
                np.copyto(own, profiled, where=~np.isnan(profiled))
            yield both[:, counted].transpose(0, 2, 1) @ both[:, counted]

    def one_fold(is_held: Mask, bandwidths: Floats) -> Floats:
        smoother = problem.smoother(right, order[~is_held])
        sets = np.where(counted, is_held, 2).astype(np.uint8)
        profiled = sorted_right * root[:, None]
        return np.array(
            [
                smoother.rescaled(h).profiled_products(
                    points, by, sorted_right, root, sets, profiled
                )
                for h in bandwidths
            ]
        )

    if n_folds is None:
        products = with_progress(
            left_out_products(), "bandwidth", len(candidates), settings.progress
        )
        return _prediction_errors(np.array(list(products))) / counted.sum()
    fold = fold_labels(layout.n_clusters, n_folds, settings.seed).take(cluster)
    threads = threads_for(len(points), settings.threads)

    # Folds x (training, held out) x columns x columns, for each bandwidth.
    found: list[Floats] = []
    if problem.has_plain_lines and n_folds <= N_LANES:
        rows = SortedRows(
            points, sorted_right, weights, weights * counted, fold, n_folds, problem.window.kernel
        )
        if len(points) >= THREADED_ROWS:
            errors = screened_errors(rows, candidates, _total_errors, threads)
            if errors is not None:
                return errors / counted.sum()
        done = in_order(FoldedRows(*rows).products, candidates.tolist(), threads)
        for each in with_progress(done, "bandwidth", len(candidates), settings.progress):
            if each is None:
                # The thin windows fall back on the last bandwidth, so that is fitted again.
                del found[-1:]
                break
            found.append(each)
    if len(rest := candidates[len(found) :]):
        by_fold = in_order(lambda held: one_fold(fold == held, rest), range(n_folds), threads)
        found += list(
            np.stack(list(with_progress(by_fold, "bandwidth", n_folds, settings.progress)), 1)
        )
    return _total_errors(np.array(found)) / counted.sum()


def _empirical_error(problem: LocalProblem, candidates: Floats) -> Floats:
    """Ruppert's empirical-bias estimate of the mean squared error, with sandwich variances.

    The bias at a bandwidth comes from a line in h^2 through the fits at neighbouring ones. It
    is too small at large bandwidths, so the minimum to take is the first from below.
    """
    nodes = np.unique(np.quantile(problem.t, np.linspace(0.05, 0.95, EBBS_POINTS)))
    known = np.zeros(len(problem.t))
    no_z = np.empty((len(problem.t), 0))
    q = problem.by.shape[1]
    levels = []
    variances = []
    for h in candidates:
        local = problem.at_bandwidth(h)
        fit = local.solve(nodes, known, no_z)
        picks = np.eye(q, local.n_local)
        terms = local.influence(known, fit, picks, 0.5)
        levels.append(fit.alpha[:, :q].ravel())
        variances.append(np.square(terms).sum(axis=2).mean())
    errors = np.array(variances)
    for k, h in enumerate(candidates):
        near = slice(max(k - 2, 0), max(k + 2, 4))
        slope = np.polyfit((candidates[near] / h) ** 2, np.array(levels[near]), 1)[0]
        errors[k] += np.mean(slope**2)
    return errors


def narrowest_bandwidth(t: Floats, window: Window) -> float:
    """Below this, typical windows on a covariate with few values hold no neighbouring value."""
    spacing = float(np.median(np.diff(np.unique(t))))
    return (
        1.5 * spacing * CANONICAL[window.kernel] / CANONICAL["epanechnikov"]
        if window.kernel == "gaussian"
        else 1.5 * spacing
    )
