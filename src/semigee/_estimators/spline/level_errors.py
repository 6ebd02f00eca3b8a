"""The sandwich's standard errors of absorbed effects, as if they were coefficients.

An effect of the widest factor is the mean of its working response, less the means of all other
columns times their coefficients. A cluster moves the first by its scores in that level, and the
second through those coefficients, the further factors' effects among them. No matrix of clusters
by levels is written out.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy

from semigee._base.threads import ONE_BLAS_THREAD, fork_join, slices
from semigee._base.types import TINY, Floats, Indices, indices
from semigee._core.linalg import inverse
from semigee._core.sparse import STRIP_WIDTH, SparseRows, by_rows, new_strip
from semigee._engine.absorbing import working_scores
from semigee._estimators.spline.model import SplineModel
from semigee._terms.effects import codes_of, level_spans


def _sparse(rows: Indices, columns: Indices, values: Floats, shape: tuple[int, int]) -> Any:
    """See `by_rows`."""
    return scipy.sparse.csr_array(by_rows(np.atleast_2d(rows), columns, values, shape[0]), shape)


def _strip(matrix: Floats) -> Floats:
    padded = new_strip(len(matrix))
    padded[:, : matrix.shape[1]], padded[:, matrix.shape[1] :] = matrix, 0
    return padded


def _transposed(matrix: Any) -> Any:
    """The transpose, with repeated entries added up."""
    rows = np.repeat(np.arange(matrix.shape[0], dtype=np.int64), np.diff(matrix.indptr))
    return _sparse(indices(matrix.indices), rows, matrix.data, matrix.shape[::-1])


class _FurtherFactors:
    """The factors after the widest. `means` has their indicators' means in each level of that one.

    The scores by level, times `loadings`, give each cluster's effect on their effects.
    """

    def __init__(
        self,
        codes: Indices,
        weights: Floats,
        shares: Floats,
        spans: list[slice],
        threads: int | None,
    ) -> None:
        n_widest = len(shares)
        own = codes[1:] - n_widest
        count = spans[-1].stop - n_widest
        cells = _sparse(own, codes[0], weights * shares[codes[0]], (count, n_widest))
        self.means = _transposed(cells)
        self.by_column = _transposed(self.means)
        self.spread, self.gather = SparseRows(self.means), SparseRows(self.by_column)
        self.shares, self.threads = shares, threads
        self.strips = slices(count, STRIP_WIDTH)
        information: Floats = np.diag(np.bincount(own[0], weights, count)).astype(float)
        if len(own) > 1:
            rows = np.arange(len(weights), dtype=np.int64)
            members = _sparse(own, rows, np.sqrt(weights), (count, len(rows)))
            information = (members @ members.T).toarray()

        def explained(strip: slice) -> Floats:
            levels, columns, means = self._entries(strip)
            dense = new_strip(n_widest)
            dense[:] = 0
            dense[levels, columns] = means / np.maximum(shares[levels], TINY)
            return self.gather.times(dense)

        information -= np.hstack(fork_join(explained, self.strips, threads))[:, :count]
        firsts = np.array([span.start for span in spans])
        # The first level of each is the reference, which has no effect.
        later = np.ix_(*[np.setdiff1d(np.arange(count), firsts - n_widest)] * 2)
        self.bread = np.zeros((count, count))
        self.bread[later] = inverse(information[later])

    def _entries(self, strip: slice) -> tuple[Indices, Indices, Floats]:
        """The rows, columns and values of a strip of `means`."""
        starts = self.by_column.indptr[strip.start : strip.stop + 1]
        own = slice(starts[0], starts[-1])
        columns = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        return self.by_column.indices[own], columns, self.by_column.data[own]

    def loadings(self, along: Floats) -> Floats:
        """Times a vector."""
        own = self.bread @ along
        return np.concatenate([-(self.means @ own), own])

    def effects(self, scores: Floats) -> Floats:
        """Of scores by level, in columns."""
        n_widest = self.means.shape[0]
        return self.bread @ (scores[n_widest:] - self.by_column @ scores[:n_widest])

    def variances(self, by_cluster: SparseRows, by_level: SparseRows) -> Floats:
        """What they add to the variance of each of the widest factor's effects; then their own.
        The arguments are the clusters' scores by level, and their transpose."""
        n_widest = len(self.shares)

        def part(strip: slice) -> tuple[Floats, Floats]:
            work = new_strip(n_widest + len(self.bread))
            widest, further = work[:n_widest], work[n_widest:]
            further[:] = _strip(self.bread[:, strip])
            self.spread.times(_strip(-further), widest)
            by_level.times(by_cluster.times(work), work)
            covariance = _strip(self.bread @ (further - self.gather.times(widest)))
            levels, columns, means = self._entries(strip)
            places = levels * STRIP_WIDTH + columns
            crossed = self.shares[levels] * widest.take(places)
            added = self.spread.times(covariance, widest).take(places) - 2 * crossed
            by_widest = np.bincount(levels, means * added, n_widest).astype(float)
            return by_widest, covariance[strip].diagonal()

        added, own = zip(*fork_join(part, self.strips, self.threads))
        return np.concatenate([np.sum(added, axis=0), *own])


def level_errors(model: SplineModel, intercept: Floats) -> Floats:
    """Of each level's contrast with its factor's first. In place of the very first is the
    intercept's, which `intercept` gives from the coefficients."""
    solution = model.solution
    effects = solution.equations.effects
    assert effects
    rows = solution.data.rows()
    widest, *further = level_spans(effects.factors)
    n_levels = len(effects.totals)
    codes = codes_of(rows, effects.factors)
    weights, row_scores = working_scores(rows, solution.equations, solution.coefficients)
    shape = n_levels, rows.layout.n_clusters
    turned = _sparse(codes, rows.layout.cluster_of_row(), row_scores, shape)
    totals = effects.totals[widest]
    shares = np.divide(1, totals, out=np.zeros(len(totals)), where=totals > 0)
    variances = np.zeros(n_levels)
    variances[widest] = shares**2 * turned.power(2).sum(axis=1)[widest]

    # Each contrast is the level's own part, less `gaps` times the parts that all of them share:
    # the very first level's own, and the coefficients'.
    gaps = np.zeros((n_levels, len(intercept) + 1))
    gaps[widest, 0] = 1
    for span in (widest, *further):
        gaps[span, 1:] = effects.projection[span] - effects.projection[span.start]
    # The reduced columns keep their grand means, which the intercept's own effect gives back.
    shift = solution.information[0] / solution.information[0, 0] - intercept
    at_first = shift + sum(effects.projection[span.start] for span in (widest, *further))
    first = np.zeros(n_levels)
    first[0] = shares[0]
    with ONE_BLAS_THREAD:
        if further:
            others = _FurtherFactors(codes, weights, shares, further, model.settings.threads)
            variances += others.variances(SparseRows(_transposed(turned)), SparseRows(turned))
            first -= others.loadings(others.means[[0]].toarray()[0])
        shared = np.column_stack([turned.T @ first, model.sandwich.effects(0.0)])
        crossed = turned @ shared
        moved = others.effects(crossed) if further else None
        crossed[widest] *= shares[:, None]
        if moved is not None:
            crossed = np.vstack([crossed[widest] - others.means @ moved, moved])
        variances += np.einsum("lp,lp->l", gaps @ (shared.T @ shared) - 2 * crossed, gaps)
        variances[0] = np.sum((shared[:, 0] - shared[:, 1:] @ at_first) ** 2)
    return np.sqrt(np.maximum(variances, 0))
