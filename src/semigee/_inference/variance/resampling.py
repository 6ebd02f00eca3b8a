"""Refits on draws of the clusters. Each draw has its own seed, so threads change nothing."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from semigee._base import limits
from semigee._base.errors import DataError, InferenceWarning, SemigeeError, warn
from semigee._base.options import Settings
from semigee._base.threads import TASK_OPERATIONS, in_order, slices, with_progress
from semigee._base.types import Floats, Indices
from semigee._core.batch import refit
from semigee._core.solver import Solver
from semigee._data.clustered.dataset import Dataset
from semigee._engine.estimating import Solution
from semigee._engine.solver import solve

TASK_ROWS = 50_000
# About how many passes over the rows a refit takes.
REFIT_PASSES = 5
# The draws differ by far more than this.
BOOTSTRAP_TOLERANCE = 1e-7


def draw(n_clusters: int, seed: int, replicate: int) -> Indices:
    """The clusters of one bootstrap sample."""
    return np.sort(np.random.default_rng([seed, replicate]).integers(n_clusters, size=n_clusters))


def _check_size(count: int, width: int) -> None:
    cure = "Use fewer draws, or se='kc'."
    limits.check("Refits times parameters", count * width, limits.RESAMPLED_CELLS, cure)


def _refits(
    solution: Solution,
    settings: Settings,
    count: int,
    clusters: Callable[[int], Indices],
    label: str,
) -> Floats:
    """Moment estimates are found again in each refit; knots and searched parameters are kept."""
    rows = solution.data.rows(f"The {label}")
    width = solution.basis.width
    own = settings.for_refits
    _check_size(count, width)
    problem = solution.posed.problem(rows)
    max_size = solution.data.facts.max_size

    def run(part: slice) -> Floats:
        solver = Solver(
            problem, own.tol, own.max_iter, solution.df_lost, max_size, solution.penalty
        )
        draws = np.array([clusters(k) for k in range(part.start, part.stop)], dtype=np.int64)
        return refit(problem, solver, solution.point, draws)

    def run_by_passes(part: slice) -> Floats:
        """A refit too long for one call, during which Ctrl-C would not be felt."""
        data = Dataset(rows.take_clusters(clusters(part.start)))
        with contextlib.suppress(SemigeeError):
            again = solve(data, solution.posed, own, start=solution.point)
            if again.converged:
                return again.coefficients[None]
        return np.full((1, width), np.nan)

    operations = REFIT_PASSES * (len(rows) * (width + 10) ** 2 + width**3)
    parts = slices(count, min(TASK_ROWS // len(rows), int(TASK_OPERATIONS / operations)))
    done = in_order(run if operations < TASK_OPERATIONS else run_by_passes, parts, settings.threads)
    return np.concatenate(list(with_progress(done, label, len(parts), settings.progress)))


def bootstrap(solution: Solution, settings: Settings) -> Floats:
    n = solution.data.facts.n_clusters
    settings = replace(settings, tol=max(settings.tol, BOOTSTRAP_TOLERANCE))
    return _refits(
        solution, settings, settings.n_boot, lambda k: draw(n, settings.seed, k), "bootstrap"
    )


def jackknife(solution: Solution, settings: Settings) -> Floats:
    n = solution.data.facts.n_clusters
    return _refits(solution, settings, n, lambda k: np.delete(np.arange(n), k), "jackknife")


def refits_with(
    estimate: Callable[[Indices], Floats | None],
    samples: tuple[int, Callable[[int], Indices]],
    size: int,
    settings: Settings,
    label: str,
) -> Floats:
    """For estimators that are refitted outside the core. `estimate` gives None if it fails.

    `samples` has their number, and a function that gives the clusters of each.
    """
    count, clusters = samples
    _check_size(count, size)

    def run(replicate: int) -> Floats:
        try:
            found = estimate(clusters(replicate))
        except SemigeeError:
            found = None
        return np.full(size, np.nan) if found is None else found

    done = in_order(run, range(count), settings.threads)
    return np.array(list(with_progress(done, label, count, settings.progress)))


def bootstrap_with(
    estimate: Callable[[Indices], Floats | None], n_clusters: int, size: int, settings: Settings
) -> Floats:
    samples = (settings.n_boot, partial(draw, n_clusters, settings.seed))
    return refits_with(estimate, samples, size, settings, "bootstrap")


def replicate_covariance(replicates: Floats, method: str) -> Floats:
    """The covariance that the refits imply. Those that failed are NaN, and are left out."""
    good = replicates[~np.isnan(replicates).any(axis=1)]
    text = (
        f"{len(replicates) - len(good)} of {len(replicates)} {method} refits failed, usually "
        "because few clusters inform some term. Use fewer knots or levels, or se='kc'."
    )
    if len(good) < max(len(replicates) / 2, 2):
        raise DataError(text)
    if len(good) < len(replicates):
        warn(f"{text} They were left out.", InferenceWarning)
    centred = good - good.mean(axis=0)
    n = len(good)
    return centred.T @ centred * (1 / (n - 1) if method == "bootstrap" else (n - 1) / n)
