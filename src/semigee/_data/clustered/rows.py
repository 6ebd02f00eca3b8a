"""Rows sorted into clusters: the one form in which every estimator gets its data."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import scipy

from semigee._base.errors import DataError
from semigee._base.threads import THREADED_ROWS, fork_join
from semigee._base.types import Array, Floats, Indices, Mask, indices
from semigee._core.layout import gaps_within, pairs_within

Result = TypeVar("Result")


@dataclass
class Layout:
    """Cluster i has the rows starts[i]:starts[i + 1]. Clusters come in the order of their ids.

    `origin` numbers the clusters in the layout that they were taken from, if there was one.
    Rows of a cluster with equal `subgroups` belong to one subgroup of it.
    """

    starts: Indices
    ids: Array
    time: Floats | None = None
    origin: Indices | None = None
    subgroups: Array | None = None

    @classmethod
    def singletons(cls, n_rows: int) -> Layout:
        starts = np.arange(n_rows + 1, dtype=np.int64)
        return cls(starts, starts[:-1])

    @property
    def n_rows(self) -> int:
        return int(self.starts[-1])

    @property
    def n_clusters(self) -> int:
        return len(self.starts) - 1

    @property
    def sizes(self) -> Indices:
        return self.starts[1:] - self.starts[:-1]

    def cluster_of_row(self) -> Indices:
        return np.arange(self.n_clusters, dtype=np.int64).repeat(self.sizes)

    def place_in_cluster(self) -> Indices:
        return np.arange(self.n_rows, dtype=np.int64) - np.repeat(self.starts[:-1], self.sizes)

    def clock(self) -> Floats:
        """The times, or without them each row's place in its cluster."""
        return self.place_in_cluster().astype(float) if self.time is None else self.time

    def gaps(self) -> Floats:
        """The time from each row to the next of its cluster."""
        return gaps_within(self.starts, self.clock())

    def label(self, cluster: Any) -> str:
        return repr(self.ids[[cluster]].tolist()[0])

    def _subgroups_at(self, rows: Any) -> Array | None:
        return None if self.subgroups is None else self.subgroups[rows]

    def _numbered(self, values: Array) -> Indices:
        import pandas as pd

        codes, distinct = pd.factorize(values)
        return indices(pd.factorize(self.cluster_of_row() * len(distinct) + codes)[0])

    @cached_property
    def subgroup_of_row(self) -> Indices:
        """Numbered through all the clusters, in order."""
        if self.subgroups is None:
            raise DataError(
                "This correlation depends on subgroups as well as times. Use fit.covariance_matrix."
            )
        return self._numbered(self.subgroups)

    @cached_property
    def period_of_row(self) -> Indices:
        """The same for the distinct times of each cluster."""
        fresh = np.append(True, np.diff(self.clock()) != 0)[: self.n_rows]
        fresh[self.starts[:-1]] = True
        return indices(np.cumsum(fresh) - 1)

    def within_cluster(self, numbers: Indices) -> Indices:
        """Such numbers, begun again at 0 in each cluster."""
        return numbers - np.repeat(numbers[self.starts[:-1]], self.sizes)

    def take(self, clusters: Indices) -> tuple[Layout, Indices]:
        """The layout of these clusters, which may repeat, and their rows."""
        rows, starts = ranges(self.starts[clusters], self.sizes[clusters])
        origin = clusters if self.origin is None else self.origin[clusters]
        time = None if self.time is None else self.time[rows]
        return Layout(starts, self.ids[clusters], time, origin, self._subgroups_at(rows)), rows

    def between(self, first: int, last: int) -> Layout:
        """The layout of a run of clusters."""
        starts = self.starts[first : last + 1]
        time = None if self.time is None else self.time[starts[0] : starts[-1]]
        return Layout(
            starts - starts[0],
            self.ids[first:last],
            time,
            None,
            self._subgroups_at(slice(starts[0], starts[-1])),
        )

    def by_run(self, function: Callable[[int, int], Result], threads: int | None) -> list[Result]:
        """function(first, last) for runs of clusters, on threads if the rows are many."""
        if self.n_rows < THREADED_ROWS:
            return [function(0, self.n_clusters)]
        cuts = cuts_by_work(self.starts, max(self.n_rows / 16, THREADED_ROWS / 2))
        return fork_join(lambda run: function(*run), list(itertools.pairwise(cuts)), threads)

    def keep(self, rows: Indices) -> Layout:
        """The layout of these rows, given in increasing order."""
        edges = np.searchsorted(rows, self.starts)
        present = edges[1:] > edges[:-1]
        starts = indices(np.append(edges[:-1][present], len(rows)))
        return Layout(
            starts,
            self.ids[present],
            None if self.time is None else self.time[rows],
            None,
            self._subgroups_at(rows),
        )

    def pairs(self, diagonal: bool) -> tuple[Indices, Indices]:
        """The (later, earlier) rows of each pair within a cluster, as triangles packed by rows."""
        return pairs_within(self.starts, diagonal)

    def triangle_offsets(self) -> Indices:
        """Where each cluster's packed triangle begins, and where the last ends."""
        return offsets(self.sizes * (self.sizes + 1) // 2)

    def by_size(self) -> Iterator[tuple[Indices, Indices]]:
        """For each size: its clusters, and their rows as clusters x size."""
        sizes = self.sizes
        for size in np.unique(sizes):
            clusters = np.flatnonzero(sizes == size)
            yield clusters, self.starts[clusters, None] + np.arange(size)

    def varies_within(self, values: Array) -> Mask:
        """The rows whose value is not that of their cluster's first."""
        return np.asarray(values != np.repeat(values[self.starts[:-1]], self.sizes))

    @cached_property
    def patterns(self) -> tuple[Layout, Indices]:
        """One cluster for each distinct set of times, and the pattern of every cluster."""
        from semigee._core.cholesky import first_with_same_times

        first = first_with_same_times(self.starts, self.clock())
        is_first = first == np.arange(len(first))
        return self.take(indices(is_first.nonzero()[0]))[0], indices(is_first.cumsum() - 1)[first]


def offsets(sizes: Indices) -> Indices:
    """Running totals from zero."""
    totals = np.zeros(len(sizes) + 1, dtype=np.int64)
    np.add.accumulate(sizes, out=totals[1:])
    return totals


def ranges(firsts: Indices, counts: Indices) -> tuple[Indices, Indices]:
    """The runs first, ..., first + count - 1 end to end, and where each begins."""
    starts = offsets(counts)
    return np.arange(starts[-1], dtype=np.int64) + (firsts - starts[:-1]).repeat(counts), starts


def group_sums(groups: Indices, values: Floats, weights: Floats | None = None) -> Floats:
    """For each group, the sum of its rows of `values`, each times any weight."""
    weights = np.ones(len(groups)) if weights is None else weights
    members = scipy.sparse.csr_array((weights, groups, np.arange(len(groups) + 1)))
    return np.asarray(members.T @ values)


def group_totals(groups: Indices, values: Floats) -> Floats:
    """For each row, the sum of the rows of `values` that have its group."""
    return group_sums(groups, values)[groups]


def cuts_by_work(totals: Array, work: float) -> list[int]:
    """Where to cut a run of clusters into blocks of about this work, given its running totals."""
    if totals[-1] <= work:
        return sorted({0, len(totals) - 1})
    inner = np.searchsorted(totals, np.arange(work, totals[-1], work))
    return sorted({0, *inner.tolist(), len(totals) - 1})


def has_id(ids: Array, wanted: Any) -> Mask:
    """Which ids equal this one, which may be a tuple."""
    if not isinstance(wanted, tuple):
        return np.asarray(ids == wanted)
    return np.asarray(ids.astype(object) == np.fromiter([wanted], dtype=object))


@dataclass
class Rows:
    """Complete rows, sorted by cluster and time, in arrays that the caller does not share.

    `x` has the linear columns without the intercept, and `covariates` what the smooths use.
    `positions` are the rows' places among the `n_input` given; None means all, in order.
    `weights` are precisions, and `sampling` weights enter on one side of the equations. If the
    data `is_planned`, it has a row for every planned visit, and the missed ones have weight 0.
    """

    x: Floats
    covariates: dict[str, Floats]
    layout: Layout
    y: Floats | None = None
    weights: Floats | None = None
    offset: Floats | None = None
    positions: Indices | None = None
    n_input: int = 0
    sampling: Floats | None = None
    is_planned: bool = False

    def __len__(self) -> int:
        return len(self.x)

    def __sizeof__(self) -> int:
        """Dask decides by this what to spill to disk."""
        layout = self.layout
        arrays = [
            self.x,
            self.y,
            self.weights,
            self.offset,
            self.sampling,
            self.positions,
            layout.time,
        ]
        arrays += [layout.starts, layout.ids, *self.covariates.values()]
        return sum(array.nbytes for array in arrays if array is not None)

    @cached_property
    def level_codes(self) -> dict[Any, Indices]:
        """Where `codes_of` keeps what it has found."""
        return {}

    @property
    def response(self) -> Floats:
        assert self.y is not None
        return self.y

    def stands_for(self, has_trials: bool) -> Floats | None:
        """How much of the population each row stands for: its trials, times its weight for sampling
        or dropout.

        Precision weights say how well a row was measured, not whom it stands for. None is 1 for
        all.
        """
        if has_trials and self.weights is not None:
            return self.weights if self.sampling is None else self.weights * self.sampling
        return self.sampling

    def take(self, rows: Indices, layout: Layout) -> Rows:
        def part(values: Floats | None) -> Floats | None:
            return None if values is None else values.take(rows)

        return Rows(
            self.x.take(rows, axis=0),
            {name: values.take(rows) for name, values in self.covariates.items()},
            layout,
            part(self.y),
            part(self.weights),
            part(self.offset),
            rows if self.positions is None else self.positions.take(rows),
            self.n_input,
            part(self.sampling),
            self.is_planned,
        )

    def take_clusters(self, clusters: Indices) -> Rows:
        layout, rows = self.layout.take(clusters)
        return self.take(rows, layout)

    def keep(self, rows: Indices) -> Rows:
        return self.take(rows, self.layout.keep(rows))

    def with_columns(self, x: Floats) -> Rows:
        """The same clusters with other linear columns, and no smooths."""
        return replace(self, x=np.ascontiguousarray(x), covariates={})

    def reweighted(self, factor: Floats) -> Rows:
        return replace(self, weights=factor if self.weights is None else factor * self.weights)

    def in_input_order(self, values: Floats) -> Floats:
        """Values by row, back in the caller's order, with NaN at the dropped rows."""
        if self.positions is None:
            return values
        placed = np.full((self.n_input, *values.shape[1:]), np.nan)
        placed[self.positions] = values
        return placed
