"""Score tests of many added columns against one fit."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import scipy

from semigee._base.errors import DataError, DataWarning, warn
from semigee._base.threads import ONE_BLAS_THREAD, in_order, slices, with_progress
from semigee._base.types import TINY, Array, Floats, Indices, indices
from semigee._core.lanes import N_LANES
from semigee._core.layout import cluster_sums
from semigee._core.scan import ClusterScan, added_sums, mean_calls
from semigee._core.tails import NEEDS_ROWS, Saddlepoints
from semigee._data.clustered.rows import Layout
from semigee._data.columns.table import as_matrix, is_dask
from semigee._data.reading.roles import array_role
from semigee._engine.estimating import Solution
from semigee._inference.fitted import FittedModel
from semigee._inference.tails import Residuals, residuals_of
from semigee._inference.variance.types import VarianceType
from semigee._terms.effects import written_out

SCAN_CELLS = 1 << 21
SCAN_COLUMNS = 64
# Candidates are read this many cells at a time, so that a file or a Dask array is read in long
# runs.
SLAB_CELLS = 1 << 24
# Below this statistic the p-value is far from any level, and chi-squared serves.
TAIL = 2.0


class Scanned(NamedTuple):
    statistic: Floats
    pvalues: Floats
    estimate: Floats


class AddedSums(NamedTuple):
    """With U the fit's whitened columns, g an added one, and s and t their cluster scores: U'g and
    the sum of s t, each with a column for each candidate; then g'g, and the sums of t and t^2."""

    cross: Floats
    mixed: Floats
    length: Floats
    score: Floats
    squares: Floats


class ByRow:
    """Candidates that have a value for each row of the fit's input."""

    def __init__(self, solution: Solution, n_given: int, residuals: Residuals | None) -> None:
        self.solution = solution
        self.tails = residuals and Saddlepoints(*residuals)
        self.rows = solution.data.rows("scan")
        self.problem = solution.equations.problem(self.rows)
        self.point = self.problem.point(solution.coefficients)
        self.scores = self.problem.cluster_scores(solution.coefficients)
        at = solution.by_row()
        self.slope, self.pearson = at.slope, at.pearson
        self.whitener = solution.equations.covariance.whitener(self.rows.layout)
        self.width = min(SCAN_COLUMNS, SCAN_CELLS // len(self.rows))
        self._check(n_given)

    def _check(self, n_given: int) -> None:
        if n_given != self.rows.n_input:
            raise DataError(
                f"G has {n_given} rows, but the fit was given {self.rows.n_input}. If G has a row "
                "for each cluster, give their ids as groups=."
            )

    def _whitened(self, values: Floats) -> Floats:
        return self.whitener.apply(values * self.slope[:, None])

    def read(self, block: Any) -> Array:
        block, _ = as_matrix(
            "G", np.ma.filled(block.astype(float), np.nan) if np.ma.isMA(block) else block
        )
        positions = self.rows.positions
        added = np.array(block if positions is None else block[positions], float, order="C")
        if self.solution.basis.linear.intercept:
            added -= added[0].copy()
        return added

    def sums(self, added: Floats) -> AddedSums:
        matrices, totals = added_sums(self.problem, self.point, added)
        return AddedSums(*matrices, *totals)

    def tail_pvalues(self, added: Array, slopes: Floats, sandwich: Floats) -> Floats:
        """`slopes` are those of the candidates' regressions on the fit's own columns, and
        `sandwich` has the robust variances of their scores."""
        assert self.tails
        pvalues = np.empty(added.shape[1])
        for lanes in slices(len(pvalues), N_LANES):
            pack = _pack(self._by_row(added[:, lanes]))
            for block, columns in written_out(self.solution.basis, self.rows):
                pack[block] -= columns @ _pack(slopes[:, lanes])
            found = self.tails.of_rows(np.ascontiguousarray(self._whitened(pack)))
            pvalues[lanes] = found[: lanes.stop - lanes.start]
        return pvalues

    def _by_row(self, added: Array) -> Array:
        return added


def _forms(matrix: Floats, columns: Floats) -> Floats:
    """The quadratic form of each column."""
    return np.asarray(np.einsum("pk,pk->k", columns, matrix @ columns))


def _with_spare_rows(columns: Floats) -> Floats:
    return np.vstack([columns, np.zeros((3, columns.shape[1]))])


class ByCluster(ByRow):
    """Candidates that have one value for each cluster. Their sums are then matrix products."""

    def __init__(
        self, solution: Solution, candidates: Any, groups: Any, residuals: Residuals | None
    ) -> None:
        n_given = candidates.shape[0]
        super().__init__(solution, n_given, residuals)
        layout = self.rows.layout
        self.order = _rows_of_clusters(layout, groups, n_given)
        # Calls of one byte stay so, and share their tables among more candidates.
        are_calls = getattr(candidates, "dtype", None) == np.int8
        self.width = min(
            SCAN_COLUMNS * (16 if are_calls else 8),
            SCAN_CELLS * (8 if are_calls else 1) // layout.n_clusters,
        )
        # Whether it has seen whole numbers that are negative so often that they seem to be values.
        self.is_doubtful = False
        ones = self._whitened(np.ones((len(self.rows), 1)))
        pearson = self.whitener.apply(self.pearson[:, None].copy())
        columns = self._whitened(solution.basis.columns(self.rows).dense(0, len(self.rows)))
        add_up = partial(cluster_sums, layout.starts)
        own = add_up(ones * pearson)
        totals = add_up(columns * ones)
        self.loadings = np.hstack([totals, self.scores * own, own])
        self.square_loadings = np.hstack([add_up(ones**2), own**2]).T.copy()
        self.compiled = ClusterScan(self.loadings, self.square_loadings)
        self.columns = columns
        self.lengths = np.sqrt(self.square_loadings[0])
        if residuals:
            # Each cluster as one row, and the sums of what lies within the clusters.
            single = residuals.by_cluster()
            along = totals / np.maximum(self.lengths, TINY)[:, None]
            rest = self.scores - along * single.residuals[:, None]
            self.quick_tails, self.along = Saddlepoints(*single), _with_spare_rows(along)
            self.within = columns.T @ columns - along.T @ along, rest.sum(axis=0), rest.T @ rest

    def _check(self, n_given: int) -> None:
        """Any number of rows will do, since they are matched by id."""

    def read(self, block: Any) -> Array:
        """A missing call gets the candidate's mean, and so adds nothing to its score. Calls of one
        byte stay as they are, and get it when they are used."""
        absent = np.ma.getmask(block)
        block, _ = as_matrix("G", np.ma.getdata(block))
        if self.order is not None:
            block = block[self.order]
            absent = absent if absent is np.ma.nomask else absent[self.order]
        if block.dtype == np.int8:
            return np.asfortranarray(
                block if absent is np.ma.nomask else np.where(absent, np.int8(-2), block)
            )
        added = block.astype(float, order="K")
        if block.dtype.kind == "f" and np.isnan(added.sum()):
            absent = absent | np.isnan(added)
        if absent is not np.ma.nomask:
            added[absent] = 0
            np.copyto(added, added.sum(axis=0) / (~absent).sum(axis=0), where=absent)
        if self.solution.basis.linear.intercept and block.dtype.itemsize > 1:
            added -= added[0].copy()
        return added

    def sums(self, added: Array) -> AddedSums:
        width = self.solution.basis.width
        if added.dtype == np.int8:
            by_value, by_square, has_odd = self.compiled.sums(added.T)
            if has_odd:
                self.is_doubtful |= bool(np.count_nonzero(added == -1) > added.size / 4)
            linear, (length, squares) = by_value.T, by_square.T
        else:
            linear = self.loadings.T @ added
            length, squares = self.square_loadings @ np.square(added)
        return AddedSums(linear[:width], linear[width:-1], length, linear[-1], squares)

    def tail_pvalues(self, added: Array, slopes: Floats, sandwich: Floats) -> Floats:
        """From one row for each cluster, where the other rows cannot change the answer."""

        def found(tails: Any, columns: Floats, which: Any, within: Floats | None) -> Floats:
            values = np.ascontiguousarray(added.T[which])
            own = np.ascontiguousarray(slopes.T[which])
            return tails.of_clusters(values, _fills(values.T), self.lengths, columns, own, within)

        gram, score, meat = self.within
        squares, spread = (np.abs(_forms(each, slopes)) for each in (gram, meat))
        within = np.column_stack([squares, -score @ slopes, np.sqrt(spread), sandwich])
        pvalues = found(self.quick_tails, self.along, slice(None), within)
        if (left := pvalues == NEEDS_ROWS).any():
            pvalues[left] = found(self.tails, self._spared_columns, left, None)
        left = pvalues == NEEDS_ROWS
        pvalues[left] = super().tail_pvalues(added[:, left], slopes[:, left], sandwich[left])
        return pvalues

    @cached_property
    def _spared_columns(self) -> Floats:
        return _with_spare_rows(self.columns)

    def _by_row(self, added: Array) -> Array:
        if added.dtype == np.int8:
            added = np.where(added < 0, _fills(added), added)
        return np.repeat(added, self.rows.layout.sizes, axis=0)


def _fills(calls: Array) -> Floats:
    """What a missing call of one byte counts as: its candidate's mean."""
    return (
        mean_calls(np.ascontiguousarray(calls.T))
        if calls.dtype == np.int8
        else np.zeros(calls.shape[1])
    )


def _pack(columns: Array) -> Floats:
    """The columns as one pack, with zeros in the lanes that are left."""
    pack = np.zeros((len(columns), N_LANES))
    pack[:, : columns.shape[1]] = columns
    return pack


def _rows_of_clusters(layout: Layout, groups: Any, n_given: int) -> Indices | None:
    """The row of G for each of the fit's clusters; None if they are in that order already."""
    import pandas as pd

    column = array_role("groups", groups, n_given, None)
    if len(column) != n_given or column.missing is not None:
        raise DataError(
            f"groups needs an id, and none missing, for each of the {n_given} rows of G."
        )
    given = pd.Index(column.labels(), tupleize_cols=False)
    if given.has_duplicates:
        twice = given[given.duplicated()].tolist()[0]
        raise DataError(f"groups has the id {twice!r} twice, but G needs one row for each cluster.")
    order = given.get_indexer(pd.Index(layout.ids, tupleize_cols=False))
    if (order < 0).any():
        raise DataError(
            f"groups lacks {np.count_nonzero(order < 0)} of the fit's clusters, such as "
            f"{layout.label(np.argmin(order))}. Its own ids are like {given[:1].tolist()[0]!r}. "
            "Fit the clusters that G has."
        )
    return None if np.array_equal(order, np.arange(n_given)) else indices(order)


def _slabs(candidates: Any, width: int) -> Iterator[list[Any]]:
    """Blocks of this many columns. Only one slab of them is in memory at once."""
    n_rows, n_columns = candidates.shape
    width = max(width, 1)
    # The blocks of an array are views, which take no memory.
    cells = candidates.size + n_rows * width if isinstance(candidates, np.ndarray) else SLAB_CELLS
    for columns in slices(n_columns, max(cells // (n_rows * width), 1) * width):
        slab = candidates[:, columns]
        slab = slab.compute() if is_dask(slab) else slab
        slab = slab.toarray() if hasattr(slab, "toarray") else slab
        slab = slab if np.ma.isMA(slab) else np.asarray(slab)
        yield [slab[:, part] for part in slices(slab.shape[1], width)]


@ONE_BLAS_THREAD
def scan(
    model: FittedModel, candidates: Any, variance: VarianceType, groups: Any = None
) -> Scanned:
    """NaN for a column that cannot be tested."""
    solution = model.spline_solution("scan")
    settings = model.settings
    model.require("scan()")
    n_given, n_candidates = candidates.shape
    residuals = residuals_of(solution) if variance.is_empirical else None
    null = (
        ByRow(solution, n_given, residuals)
        if groups is None
        else ByCluster(solution, candidates, groups, residuals)
    )
    bread = model.sandwich.bread
    total_score = null.scores.sum(axis=0)

    def test(block: Any) -> Floats:
        with np.errstate(all="ignore"):
            added = null.read(block)
            cross, mixed, length, score, squares = null.sums(added)
            slopes = bread @ cross
            own = length - np.einsum("pk,pk->k", cross, slopes)
            # Under a penalty the fit's own score is not zero, and balances the penalty exactly.
            score = score - (total_score @ slopes if solution.penalty is None else 0)
            robust = squares + np.einsum("pk,pk->k", slopes, solution.meat @ slopes - 2 * mixed)
            working = solution.scale * (
                length + np.einsum("pk,pk->k", slopes, solution.information @ slopes - 2 * cross)
            )
            chosen = robust if variance.is_empirical else working
            testable = (own > 1e-10 * length) & (chosen > 0)
            statistic = score**2 / chosen
            pvalues = scipy.special.erfc(np.sqrt(statistic / 2))
            far = np.flatnonzero(testable & (score**2 > TAIL * np.minimum(robust, working)))
            if residuals and len(far):
                pvalues[far] = null.tail_pvalues(added[:, far], slopes[:, far], robust[far])
            return np.where(testable, [statistic, pvalues, score / own], np.nan)

    count = -(-n_candidates // max(null.width, 1))
    slabs = _slabs(candidates, null.width)
    done = (each for slab in slabs for each in in_order(test, slab, settings.threads))
    parts = list(with_progress(done, "scan", count, settings.progress))
    if isinstance(null, ByCluster) and null.is_doubtful:
        warn(
            "In an int8 matrix a negative value is a missing call, and many here are -1. If the "
            "codes are -1, 0 and 1, add 1 to them.",
            DataWarning,
        )
    return Scanned(*np.concatenate([np.empty((3, 0)), *parts], axis=1))
