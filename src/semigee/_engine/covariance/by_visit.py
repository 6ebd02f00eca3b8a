"""The Gaussian likelihood of a covariance matrix over the visits, from sums by pattern of visits.

With A the inverse of a pattern's part of the matrix S, padded with zeros, n its clusters and C the
sum of their residuals' outer products, minus twice the log likelihood is the sum over patterns of
n log|S| + trace(A C). Its gradient in S is n A - A C A (Jennrich and Schluchter, Unbalanced
repeated-measures models with structured covariance matrices).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import scipy

from semigee._base import limits
from semigee._base.errors import DataError, Note, OptionError
from semigee._base.options import Settings
from semigee._base.types import Floats, indices
from semigee._core.scoring import Scoring
from semigee._data.clustered.dataset import REUSED_IDS, ClusterFacts
from semigee._data.clustered.rows import Layout, Rows, offsets
from semigee._engine.covariance.estimation import CovarianceEstimator
from semigee._engine.covariance.likelihood import Slope, restoring_root, restricted_rows
from semigee._engine.covariance.search import boundary_notes
from semigee._engine.estimating import Solution
from semigee.cov._by_visit import VisitVariances
from semigee.cov._interface import Covariance
from semigee.cov._serial import INDEPENDENT
from semigee.cov._visits import visit_of

DIFFERENCE_STEP = 1e-6
# The range of a visit's log sd about its first estimate is this many times that of a coordinate.
LOG_SD_RANGE = 3.0


class Patterns:
    """Rows laid out as clusters x visits x (their columns, and then their residual)."""

    def __init__(self, rows: Rows, visits: Floats) -> None:
        layout = rows.layout
        size = len(visits)
        self.places = layout.cluster_of_row(), visit_of(layout.clock(), visits)
        seen = np.zeros((layout.n_clusters, size), dtype=bool)
        seen[self.places] = True
        if seen.sum() < len(rows):
            raise DataError(
                f"A likelihood by visit needs one row for each visit of a cluster. {REUSED_IDS}"
            )
        keys = seen @ (1 << np.arange(size, dtype=np.int64))
        _, firsts, self.of_cluster, self.counts = np.unique(keys, True, True, True)
        limits.check(
            "Patterns times squared visits",
            len(keys) * size**2,
            limits.MATRIX_CELLS,
            "Use estimate='moments'.",
        )
        self.seen = seen[firsts, :, None] & seen[firsts, None, :]

    def laid_out(self, rows: Rows) -> Floats:
        table = np.zeros((len(self.of_cluster), self.seen.shape[1], rows.x.shape[1] + 1))
        table[self.places] = np.column_stack([rows.x, rows.response])
        return table

    def products(self, table: Floats) -> Floats:
        """By pattern, the sum of its clusters' outer products."""
        order = np.argsort(self.of_cluster, kind="stable")
        return np.add.reduceat((table @ table.transpose(0, 2, 1))[order], offsets(self.counts)[:-1])

    def inverses(self, matrix: Floats) -> tuple[Floats, float] | None:
        """Each pattern's A, and the sum of the clusters' log determinants; None if there is
        none."""
        padded = np.where(self.seen, matrix, np.eye(len(matrix)))
        try:
            pivots = np.linalg.cholesky(padded).diagonal(axis1=1, axis2=2)
        except np.linalg.LinAlgError:
            return None
        return np.linalg.inv(padded) * self.seen, 2 * float(
            self.counts @ np.log(pivots).sum(axis=1)
        )


def paired_traces(left: Floats, right: Floats, derivatives: Floats) -> Floats:
    """For each a and b, the sum over patterns of trace(left S_a right S_b)."""
    size = left.shape[1]
    flat = derivatives.reshape(len(derivatives), -1)
    both = left.reshape(len(left), -1).T @ right.reshape(len(right), -1)
    return flat @ both.reshape((size,) * 4).transpose(1, 2, 0, 3).reshape(size**2, -1) @ flat.T


class VisitMatrix:
    """The covariance matrix as a function of a point: each visit's log sd, then the correlation's
    axes."""

    def __init__(self, free: VisitVariances, facts: ClusterFacts, variances: Floats) -> None:
        self.free = free
        self.first = variances
        visits = np.asarray(free.visits)
        self.axes = free.inner.axes(facts, float(variances.mean()))
        self.layout = Layout(indices([0, len(visits)]), np.zeros(1), visits)
        self.pairs = self.layout.pairs(diagonal=False)
        self.lower = np.array([-2.0] * len(visits) + [axis.lower for axis in self.axes])
        self.upper = np.array([2.0] * len(visits) + [axis.upper for axis in self.axes])

    def covariance(self, point: Floats) -> VisitVariances:
        size = len(self.first)
        inner = self.free.inner.at(axis.value(float(u)) for axis, u in zip(self.axes, point[size:]))
        values = self.first * np.exp(2 * LOG_SD_RANGE * point[:size])
        return replace(self.free, inner=inner.rescaled(float(values.mean())), values=values)

    def __call__(self, point: Floats) -> Floats:
        found = self.covariance(point)
        matrix = np.eye(len(self.first))
        matrix[self.pairs] = matrix.T[self.pairs] = np.nan_to_num(
            found.entries(self.layout)(*self.pairs)
        )
        sd = np.sqrt(np.asarray(found.values))
        return matrix * sd * sd[:, None]

    def derivatives(self, point: Floats) -> Floats:
        matrix = self(point)
        size = len(self.first)
        by_sd = LOG_SD_RANGE * np.eye(size)[:, :, None] * matrix
        steps = DIFFERENCE_STEP * np.eye(len(point))[size:]
        by_axis = [
            (self(point + step) - self(point - step)) / (2 * DIFFERENCE_STEP) for step in steps
        ]
        return np.array([*(by_sd + by_sd.transpose(0, 2, 1)), *by_axis])


def likelihood_slope(
    patterns: Patterns, products: Floats, matrix: VisitMatrix, point: Floats
) -> Slope:
    """Per cluster."""
    found = patterns.inverses(matrix(point))
    n = patterns.counts.sum()
    if found is None:
        return Slope(math.inf, point * 0, np.eye(len(point)))
    inverses = found[0]
    derivatives = matrix.derivatives(point)
    counted = inverses * patterns.counts[:, None, None]
    gradient = np.tensordot(derivatives, (counted - inverses @ products @ inverses).sum(axis=0))
    return Slope(
        (found[1] + float(np.sum(inverses * products))) / n,
        gradient / n,
        paired_traces(counted, inverses, derivatives) / n,
    )


class VisitEstimator(CovarianceEstimator):
    """By moments, or by a likelihood that is maximized over all the parameters at once."""

    covariance: VisitVariances

    def __init__(self, covariance: Covariance, settings: Settings, unit_scale: bool) -> None:
        super().__init__(covariance, settings, unit_scale)
        if self.method == "mgv" or settings.grid not in (None, False):
            raise OptionError(
                "variance='visit' takes estimate='moments', 'ql' or 'reml', and no grid."
            )
        if self.covariance.subgroup is not None and self.method != "moments":
            raise OptionError("With subgroups, variance='visit' takes estimate='moments'.")
        self._inner = CovarianceEstimator(self.covariance.inner, replace(settings, ddof=0), True)
        self._point: Floats | None = None

    def estimate(self, fit: Solution) -> tuple[Covariance, float | None, list[Note]]:
        rows = fit.data.rows("variance='visit'")
        visits = np.asarray(self.covariance.visits)
        own = self.covariance.inner.variances(rows.layout)
        if own is not None and not np.allclose(own, 1):
            raise OptionError(
                "A fixed covariance has its own variances. Give variance='visit' a correlation."
            )
        root = restoring_root(fit) if self.method == "reml" else np.empty((fit.basis.width, 0))
        residuals = restricted_rows(rows, fit.equations, fit.coefficients, root)
        visit = visit_of(rows.layout.clock(), visits)
        variances = np.bincount(visit, residuals.response**2) / np.bincount(visit)
        for k in np.flatnonzero(variances <= 1e-16 * variances.max())[:1]:
            raise DataError(
                f"The residuals at the time {visits[k]:g} are all zero, so it has no variance. "
                "Leave that visit out."
            )
        if self.method == "moments":
            scaled = replace(self.covariance, inner=INDEPENDENT, values=variances)
            inner, _, notes = self._inner.estimate(
                replace(fit, equations=fit.equations.under(scaled), df_lost=0.0)
            )
            found = replace(self.covariance, inner=inner, values=variances)
        else:
            found, notes = self._by_likelihood(residuals, fit, variances)
        return found, found.pinned_scale, notes

    def _by_likelihood(
        self, residuals: Rows, fit: Solution, variances: Floats
    ) -> tuple[VisitVariances, list[Note]]:
        if self._point is None:
            self._patterns = Patterns(residuals, np.asarray(self.covariance.visits))
            self._matrix = VisitMatrix(self.covariance, fit.data.facts, variances)
            self._scoring = Scoring(self._matrix.lower, self._matrix.upper)
            starts = [
                0.5 * (axis.lower + axis.upper) if axis.start is None else axis.start
                for axis in self._matrix.axes
            ]
            self._point = np.array([0.0] * len(variances) + starts)
        matrix = self._matrix
        products = self._patterns.products(self._patterns.laid_out(residuals))
        slope = partial(likelihood_slope, self._patterns, products, matrix)
        found = self._scoring.minimize(slope, self._point)
        point = self._point = _descended(slope, self._point, matrix) if found is None else found[0]
        edge = np.minimum(point - matrix.lower, matrix.upper - point) <= 1e-5
        names = [axis.name for axis, on_edge in zip(matrix.axes, edge[len(variances) :]) if on_edge]
        notes = boundary_notes(
            self.covariance, names + ["a variance"] * bool(edge[: len(variances)].any())
        )
        return replace(
            matrix.covariance(point), derivatives=matrix.derivatives(point)[~edge]
        ), notes


def _descended(slope: Callable[[Floats], Slope], start: Floats, matrix: VisitMatrix) -> Floats:
    """Where the likelihood is too flat for scoring."""
    level = slope(start).value

    def objective(z: Floats) -> tuple[float, Floats]:
        found = slope(z / 20)
        return min(found.value - level, 1e3), found.gradient / 20

    bounds = list(zip(20 * matrix.lower, 20 * matrix.upper))
    options = {"ftol": 1e-15, "gtol": 1e-10}
    return np.asarray(
        scipy.optimize.minimize(
            objective, 20 * start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        ).x
        / 20
    )
