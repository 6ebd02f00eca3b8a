"""Refits on draws of the clusters. Each draw has its own seed, so threads change nothing."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from semigee._base import limits
from semigee._base.errors import DataError, InferenceWarning, SemigeeError, warn
from semigee._base.options import Settings
from semigee._base.threads import (
    ONE_BLAS_THREAD,
    TASK_OPERATIONS,
    fork_join,
    in_order,
    slices,
    threads_for,
    with_progress,
)
from semigee._base.types import Floats, Indices
from semigee._core.accumulate import chunk_sums
from semigee._core.batch import refit_draws
from semigee._core.solver import Solver
from semigee._data.clustered.dataset import Dataset
from semigee._data.clustered.rows import Rows
from semigee._engine.estimating import Solution
from semigee._engine.fitting import ModelSpec, refit
from semigee._engine.outcome import Outcome

TASK_ROWS = 50_000
# About how many passes over the rows a refit takes.
REFIT_PASSES = 5
# The draws differ by far more than this.
BOOTSTRAP_TOLERANCE = 1e-7
# The most doubles that the sums of all the clusters may take, and the counts of a block of samples.
CLUSTER_SUM_DOUBLES = 1 << 25
COUNT_DOUBLES = 1 << 19


def _unsorted_draw(n_clusters: int, seed: int, replicate: int) -> Indices:
    return np.random.default_rng([seed, replicate]).integers(n_clusters, size=n_clusters)


def draw(n_clusters: int, seed: int, replicate: int) -> Indices:
    """The clusters of one bootstrap sample."""
    return np.sort(_unsorted_draw(n_clusters, seed, replicate))


def _check_size(count: int, width: int) -> None:
    cure = "Use fewer draws, or se='kc'."
    limits.check("Refits times parameters", count * width, limits.RESAMPLED_CELLS, cure)


def _samples(
    method: str, n_clusters: int, settings: Settings
) -> tuple[int, Callable[[int], Indices]]:
    """How many samples a method has, and a function that gives the clusters of each."""
    if method == "bootstrap":
        return settings.n_boot, partial(draw, n_clusters, settings.seed)
    return n_clusters, partial(np.delete, np.arange(n_clusters, dtype=np.int64))


def resampling_settings(settings: Settings, method: str) -> Settings:
    own = settings.for_refits
    return replace(own, tol=max(own.tol, BOOTSTRAP_TOLERANCE)) if method == "bootstrap" else own


def replicates(
    method: str,
    estimate: Callable[[Indices], Floats | None],
    n_clusters: int,
    size: int,
    settings: Settings,
) -> Floats:
    """`size` parameters for each sample of the clusters. `estimate` gives None if it fails."""
    count, clusters = _samples(method, n_clusters, settings)
    _check_size(count, size)

    def run(replicate: int) -> Floats:
        try:
            found = estimate(clusters(replicate))
        except SemigeeError:
            found = None
        return np.full(size, np.nan) if found is None else found

    done = in_order(run, range(count), settings.threads)
    return np.array(list(with_progress(done, method, count, settings.progress)))


def refitted(
    method: str,
    solution: Solution,
    spec: ModelSpec,
    rows_of: Callable[[Indices], Rows | None] | None = None,
) -> Floats:
    """The coefficients of a solution on each sample, whose rows may be given by `rows_of`.

    Moment estimates are found again in each refit; knots and searched parameters are kept.
    """
    rows = solution.data.rows(f"The {method}")
    own = replace(spec, settings=resampling_settings(spec.settings, method))
    width = solution.basis.width
    operations = REFIT_PASSES * (len(rows) * (width + 10) ** 2 + width**3)
    # During a longer call of the core, Ctrl-C would not be felt.
    is_plain = rows_of is None and type(spec) is ModelSpec and not solution.equations.effects
    posed = solution.posed
    is_quadratic = posed.family.is_linear and (
        posed.sizes is not None or not posed.covariance.is_free
    )
    n_sums = (2 + len(() if posed.sizes is None else posed.sizes)) * (width + 4) ** 2
    if is_plain and is_quadratic and rows.layout.n_clusters * n_sums <= CLUSTER_SUM_DOUBLES:
        return _refitted_from_sums(method, solution, spec.settings)
    if is_plain and operations < TASK_OPERATIONS:
        per_task = min(TASK_ROWS // len(rows), int(TASK_OPERATIONS / operations))
        return _refitted_in_core(method, solution, spec.settings, per_task)

    def estimate(clusters: Indices) -> Floats | None:
        sample = (rows_of or rows.take_clusters)(clusters)
        if sample is None:
            return None
        again = refit(own, solution, data=Dataset(sample))
        return None if again.failure else again.coefficients

    return replicates(method, estimate, rows.layout.n_clusters, width, spec.settings)


def _refitted_from_sums(method: str, solution: Solution, settings: Settings) -> Floats:
    """A linear model is solved from the sums of one pass, and a sample's are those of its
    clusters."""
    facts = solution.data.facts
    n = facts.n_clusters
    count, clusters = _samples(method, n, settings)
    if method == "bootstrap":
        clusters = partial(_unsorted_draw, n, settings.seed)
    _check_size(count, solution.basis.width)
    problem = solution.posed.problem(solution.data.rows())
    own = resampling_settings(settings, method)
    start = problem.point(solution.coefficients, False)

    def solver() -> Solver:
        return Solver(
            problem,
            own.tol,
            own.max_iter,
            solution.df_lost,
            facts.max_size,
            solution.penalty,
            start,
        )

    point = solver().current()

    def sums_of(part: slice) -> Floats:
        return chunk_sums(problem, point, np.arange(part.start, part.stop + 1, dtype=np.int64))

    def nonzero_sums(part: slice) -> tuple[Indices, Floats]:
        """About two thirds of the entries are zero in every cluster."""
        sums = sums_of(part)
        used = np.flatnonzero(sums.any(axis=0))
        return used, sums.take(used, axis=1)

    runs = slices(n, 256)
    parts = fork_join(nonzero_sums, runs, threads_for(facts.n_rows, settings.threads))
    n_sums = sums_of(slice(0, 1)).shape[1]
    used = np.unique(np.concatenate([own for own, _ in parts]))
    by_cluster = np.zeros((n, len(used)))
    for some in reversed(runs):
        own_used, values = parts.pop()
        places = slice(None) if len(own_used) == len(used) else used.searchsorted(own_used)
        by_cluster[some, places] = values

    def run(part: slice) -> Floats:
        counts = np.empty((part.stop - part.start, n))
        for own, k in zip(counts, range(part.start, part.stop)):
            own[:] = np.bincount(clusters(k), minlength=n)
        sums = np.zeros((len(counts), n_sums))
        sums[:, used] = counts @ by_cluster
        found = np.full((len(sums), solution.basis.width), np.nan)
        for k, each in enumerate(sums):
            one = solver()
            if not one.feed(each) or one.status == Outcome.CONVERGED:
                found[k] = one.estimates()[0]
        return found

    blocks = slices(count, COUNT_DOUBLES // n)
    with ONE_BLAS_THREAD:
        done = in_order(run, blocks, settings.threads)
        return np.concatenate(list(with_progress(done, method, len(blocks), settings.progress)))


def _refitted_in_core(method: str, solution: Solution, settings: Settings, per_task: int) -> Floats:
    facts = solution.data.facts
    count, clusters = _samples(method, facts.n_clusters, settings)
    _check_size(count, solution.basis.width)
    problem = solution.posed.problem(solution.data.rows())
    own = resampling_settings(settings, method)

    def run(part: slice) -> Floats:
        solver = Solver(
            problem, own.tol, own.max_iter, solution.df_lost, facts.max_size, solution.penalty
        )
        draws = np.array([clusters(k) for k in range(part.start, part.stop)], dtype=np.int64)
        return refit_draws(problem, solver, solution.point, draws)

    parts = slices(count, per_task)
    done = in_order(run, parts, settings.threads)
    return np.concatenate(list(with_progress(done, method, len(parts), settings.progress)))


@dataclass(frozen=True, eq=False)
class SpecRefits:
    """Refits for a solution that is only the last step of its `spec`."""

    solution: Solution
    spec: ModelSpec

    def replicates(self, method: str) -> Floats:
        return refitted(method, self.solution, self.spec)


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
