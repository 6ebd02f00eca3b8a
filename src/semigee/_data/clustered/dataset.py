"""Whole clusters, in memory or on Dask, and the facts about them that are found by mapping."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from semigee._base import limits
from semigee._base.errors import UnsupportedError
from semigee._base.types import Floats, Indices, indices
from semigee._data.clustered.rows import Layout, Rows

# How far from a whole number of steps a gap may be and still lie on a grid.
GRID_TOLERANCE = 1e-4

Result = TypeVar("Result")

DIGESTS: list[Callable[[Rows], Any]] = []


def digest(function: Callable[[Rows], Result]) -> Callable[[Rows], Result]:
    """Marks a function of any rows that is cheap and has a small result. On partitions, where
    each visit is dear, one visit finds them all."""
    DIGESTS.append(function)
    return function


class Counts(NamedTuple):
    n_rows: int
    n_clusters: int
    n_input: int
    sizes: Indices  # the distinct ones, in order


class Gaps(NamedTuple):
    """The gaps in time between neighbouring rows of a cluster."""

    typical: float
    smallest: float  # of those that are positive
    tied: str | None  # the label of a cluster with a tie
    n_tied: int = 0  # rows at the time of the row before


class ClusterFacts:
    """Facts about the clusters and their times, each found when first needed."""

    def __init__(self, map_parts: Callable[..., list[Any]], counts: Counts | None = None) -> None:
        self.map = map_parts
        if counts is not None:
            self.counts = counts

    @property
    def is_local(self) -> bool:
        return getattr(self.map, "func", None) is _map_here

    def total(self, function: Callable[..., Any], *args: Any) -> Any:
        return sum(self.map(function, *args))

    @cached_property
    def counts(self) -> Counts:
        first, *rest = self.map(_counts)
        if not rest:
            return first
        rows, clusters, given, sizes = zip(first, *rest)
        return Counts(sum(rows), sum(clusters), sum(given), np.unique(np.concatenate(sizes)))

    @property
    def n_rows(self) -> int:
        return self.counts.n_rows

    @property
    def n_clusters(self) -> int:
        return self.counts.n_clusters

    @property
    def max_size(self) -> int:
        return int(self.counts.sizes[-1])

    @cached_property
    def has_times(self) -> bool:
        return any(self.map(_has_times))

    @cached_property
    def gaps(self) -> Gaps:
        totals, counts, smallest, tied = zip(*self.map(_gap_sums))
        label = next((label for label in tied if label), None)
        n_tied = self.n_rows - self.n_clusters - sum(counts)
        if not sum(counts):
            return Gaps(1.0, 1.0, label, n_tied)
        return Gaps(sum(totals) / sum(counts), min(smallest), label, n_tied)

    @property
    def reuses_ids(self) -> bool:
        """Whether so many times repeat inside clusters that one id seems to name several subjects.

        If each id names two, half the rows repeat a time. Where half the ids do, a third of them.
        """
        return self.has_times and 10 * self.gaps.n_tied >= 3 * self.n_rows

    @cached_property
    def step(self) -> float:
        """The spacing, if visits are mostly regular and all gaps are multiples of it; else 0."""
        off_grid, single, total = self.total(_steps, self.gaps.smallest)
        return self.gaps.smallest if not off_grid and 2 * single >= total else 0.0

    def lies_on_grid(self, step: float) -> bool:
        return not self.total(_steps, step)[0]

    @cached_property
    def distinct_times(self) -> Floats:
        """All of them, or else far more than the limit on visits."""
        first, *rest = self.map(_visits)
        return np.unique(np.concatenate([first, *rest])) if rest else first

    @cached_property
    def visits(self) -> Floats:
        """The distinct times, for a structure that has parameters by visit."""
        visits = self.distinct_times
        limits.check(
            "Distinct times for a covariance by visit",
            len(visits),
            limits.VISITS,
            "Round the times to visits, or use cov='arma11'.",
        )
        return visits


@digest
def _counts(rows: Rows) -> Counts:
    sizes = indices(np.bincount(rows.layout.sizes).nonzero()[0])
    return Counts(len(rows), rows.layout.n_clusters, rows.n_input, sizes)


@digest
def _has_times(rows: Rows) -> bool:
    return rows.layout.time is not None


def _gap_sums(rows: Rows) -> tuple[float, int, float, str | None]:
    layout = rows.layout
    tied = None
    if layout.time is None:
        return len(rows) - layout.n_clusters, len(rows) - layout.n_clusters, 1.0, None
    gaps = layout.gaps()
    if not gaps.all():
        gap_starts = layout.starts - np.arange(len(layout.starts))
        tied = layout.label(np.searchsorted(gap_starts, np.argmin(gaps), side="right") - 1)
        gaps = gaps[gaps > 0]
    return float(gaps.sum()), len(gaps), float(gaps.min(initial=np.inf)), tied


def _steps(rows: Rows, step: float) -> Indices:
    if rows.layout.time is None:
        return np.zeros(3, dtype=np.int64)
    steps = rows.layout.gaps() / step
    whole = np.rint(steps)
    off_grid = (np.abs(steps - whole) > GRID_TOLERANCE) | (steps > 1e9)
    return np.array([off_grid.sum(), (whole == 1).sum(), len(steps)])


def _visits(rows: Rows) -> Floats:
    return np.unique(rows.layout.clock())[: 100 * limits.VISITS]


def _map_here(part: Any, function: Callable[..., Result], *args: Any) -> list[Result]:
    return [function(part, *args)]


class Dataset:
    """Rows in memory. `DaskDataset` overrides the methods that say where the rows are.

    `facts` may be those of another dataset with the same clusters.
    """

    is_local = True
    has_rows = True
    # The Dask frame that the rows came from.
    source: Any = None

    def __init__(self, part: Any, facts: ClusterFacts | None = None) -> None:
        self._part = part
        self.facts = facts or ClusterFacts(partial(_map_here, part))
        # Where `SortedCovariates` keeps what it has found.
        self.sorted_covariates = dict[Any, Any]()

    def rows(self, purpose: str = "") -> Rows:
        """All the rows, for the methods that need them in one place."""
        return self._part

    def require_rows(self, purpose: str) -> None:
        """Refuses if the rows are gone. They may be in memory or in partitions."""
        if not self.has_rows:
            self.rows(purpose)

    def map(self, function: Callable[..., Result], *args: Any) -> list[Result]:
        """function(part, *args) for each part."""
        return [function(self.rows(), *args)]

    @property
    def may_vanish(self) -> bool:
        """Whether a client holds the rows, which can be closed."""
        return False

    def together(self, jobs: Sequence[Callable[[], Result]]) -> list[Result]:
        """Runs independent jobs. On partitions they share their passes."""
        return [job() for job in jobs]

    def derive(
        self, function: Callable[..., Any], *args: Any, each: Sequence[Any] | None = None
    ) -> Dataset:
        """New parts with the same clusters. A part's entry of `each` is a last argument."""
        return Dataset(function(self.rows(), *args, *(each or ())), self.facts)

    def subset(self, function: Callable[..., Any], *args: Any) -> Dataset:
        """New parts with fewer rows."""
        return Dataset(function(self.rows(), *args))

    def cluster_ranks(self) -> list[Indices]:
        """For each part, the place of its clusters among all the sorted ids."""
        return [np.arange(self.facts.n_clusters, dtype=np.int64)]

    def total(self, function: Callable[..., Any], *args: Any) -> Any:
        return functools.reduce(operator.add, self.map(function, *args))


class DroppedDataset(Dataset):
    """Stands in for the rows of a fit that no longer has them."""

    has_rows = False

    def __init__(self, counts: Counts) -> None:
        super().__init__(None, ClusterFacts(self.map, counts))

    def rows(self, purpose: str = "") -> Rows:
        raise UnsupportedError(
            f"{purpose or 'This'} needs the rows, but the fit was made with keep_data=False, or "
            "made on Dask and then stored."
        )


def facts_of(layout: Layout) -> ClusterFacts:
    """The facts of a bare layout of clusters, which is not a dataset."""
    return Dataset(Rows(np.empty((layout.n_rows, 0)), {}, layout)).facts
