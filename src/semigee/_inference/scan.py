"""Score tests of many added columns against one fit."""

from __future__ import annotations

import contextlib
import math
from typing import Any, NamedTuple

import numpy as np
import scipy

from semigee._base.errors import DataError
from semigee._base.threads import ONE_BLAS_THREAD, in_order, slices, with_progress
from semigee._base.types import TINY, Floats, indices
from semigee._core.scan import added_sums
from semigee._core.tails import tail_pvalues
from semigee._data.columns.table import as_matrix
from semigee._engine.estimating import Solution
from semigee._inference.fitted import FittedModel
from semigee._inference.variance.distributions import wald_pvalue
from semigee._inference.variance.types import VarianceType

SCAN_CELLS = 1 << 21
SCAN_COLUMNS = 64
# Below this statistic the p-value is far from any level, and chi-squared serves.
TAIL = 2.0
# The points of a table of the cumulant generating function, and the most values behind it.
TABLE_POINTS = 256
TABLE_VALUES = 128


class Scanned(NamedTuple):
    statistic: Floats
    pvalues: Floats
    estimate: Floats


def cumulant_table(values: Floats) -> Floats:
    """For tails.pyx, of standardized values. Close ones are merged, which spares the extremes."""
    slots = indices((values - values.min()) * (TABLE_VALUES / max(float(np.ptp(values)), TINY)))
    counts = np.bincount(slots)
    points = np.bincount(slots, values)[counts > 0] / counts[counts > 0]
    shares = counts[counts > 0] / len(values)
    points /= math.sqrt(shares @ points**2) or 1.0
    place = np.linspace(-1, 1, TABLE_POINTS).clip(-0.999, 0.999)
    t = 2 * place / (1 - np.abs(place))
    top = np.where(t > 0, points[-1], points[0])
    tilted = np.exp(t[:, None] * (points - top[:, None]))
    total, first, second = (tilted @ (shares * points**power) for power in range(3))
    mean = first / total
    return np.column_stack([(np.log(total) + t * top) / t**2, mean / t, second / total - mean**2])


def _standardized(values: Floats) -> Floats:
    return (values - values.mean()) / (values.std() or 1.0)


class Tails:
    """The empirical distribution of a fit's residuals, by cluster and by row."""

    def __init__(self, solution: Solution) -> None:
        rows = solution.data.rows()
        at = solution.by_row()
        self.layout = rows.layout
        self.slope = at.slope
        self.columns = solution.basis.columns(rows)
        self.whitener = solution.equations.covariance.whitener(rows.layout)
        firsts = rows.layout.starts[:-1]
        ones, self.residuals = self.whitener.apply(np.column_stack([at.slope, at.pearson])).T.copy()
        information = np.maximum(np.add.reduceat(ones**2, firsts), TINY)
        self.direction = ones / np.repeat(np.sqrt(information), rows.layout.sizes)
        along = np.add.reduceat(self.direction * self.residuals, firsts)
        # A correlation that the working one leaves out adds variance in step with the information.
        relative = information / information.mean()
        weights = 1 / (1 + relative)
        both, _ = scipy.optimize.nnls(
            np.column_stack([weights, weights * relative]), weights * along**2
        )
        variances = np.maximum(both[0] + both[1] * relative, 1e-3 * np.mean(along**2) + TINY)
        inflation = len(along) / max(len(along) - solution.basis.linear.width, 1)
        self.cluster_sd = np.sqrt(variances * np.mean(along**2 / variances) * inflation)
        free = max(len(rows) - len(along) - solution.basis.n_effective, 1)
        self.within = max(float(np.square(self.residuals).sum() - np.square(along).sum()), 0) / free
        samples = _standardized(along / np.sqrt(variances)), _standardized(self.residuals)
        self.tables = np.array([cumulant_table(values) for values in samples])
        self.kurtosis = np.array([np.mean(np.square(values**2)) for values in samples])
        self.blocks = slices(len(rows), SCAN_CELLS // solution.basis.width)
        self.dense = self.columns.dense(0, len(rows)) if len(self.blocks) == 1 else None

    def pvalues(self, added: Floats, slopes: Floats) -> Floats:
        """`slopes` regress the added columns on the fit's own."""
        for block in self.blocks:
            dense = (
                self.columns.dense(block.start, block.stop) if self.dense is None else self.dense
            )
            added[block] -= dense @ slopes
        added *= self.slope[:, None]
        return tail_pvalues(
            self.layout.starts,
            self.whitener.apply(added),
            self.direction,
            self.residuals,
            self.cluster_sd,
            self.within,
            self.tables,
            self.kurtosis,
        )


def scan(model: FittedModel, candidates: Any, variance: VarianceType) -> Scanned:
    """NaN for a column that cannot be tested."""
    solution = model.spline_solution("scan")
    settings = model.settings
    model.require("scan()")
    rows = solution.data.rows("scan")
    if len(candidates) != rows.n_input:
        raise DataError(f"G has {len(candidates)} rows, but the fit was given {rows.n_input}.")
    problem = solution.equations.problem(rows)
    bread = model.sandwich.bread
    point = problem.point(solution.coefficients)
    tails = Tails(solution) if variance.is_empirical else None
    total_score = problem.cluster_scores(solution.coefficients).sum(axis=0)

    def test(columns: slice) -> Floats:
        block, _ = as_matrix("G", np.asarray(candidates[:, columns]))
        added = np.array(
            block if rows.positions is None else block[rows.positions], float, order="C"
        )
        with np.errstate(all="ignore"):
            if solution.basis.linear.intercept:
                added -= added[0].copy()
            (cross, mixed), (length, score, squares) = added_sums(problem, point, added)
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
            pvalues = wald_pvalue(statistic, 1, 1.0, np.inf)
            far = np.flatnonzero(testable & (score**2 > TAIL * np.minimum(robust, working)))
            if tails and len(far):
                pvalues[far] = tails.pvalues(added.take(far, axis=1), slopes[:, far])
            return np.where(testable, [statistic, pvalues, score / own], np.nan)

    parts = slices(candidates.shape[1], min(SCAN_COLUMNS, SCAN_CELLS // len(rows)))
    with ONE_BLAS_THREAD if len(parts) > 4 else contextlib.nullcontext():
        done = with_progress(
            in_order(test, parts, settings.threads), "scan", len(parts), settings.progress
        )
        return Scanned(*np.concatenate([np.empty((3, 0)), *done], axis=1))
