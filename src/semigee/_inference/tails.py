"""Small p-values of score tests, from the empirical distribution of a fit's residuals."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy

from semigee._base.types import TINY, Floats, Indices, indices
from semigee._core.layout import cluster_sums
from semigee._engine.estimating import Solution

# The points of a table of the cumulant generating function, and the most values behind it.
TABLE_POINTS = 256
TABLE_VALUES = 128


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


class Residuals(NamedTuple):
    """The arguments of `Saddlepoints`."""

    starts: Indices
    direction: Floats
    residuals: Floats
    cluster_sd: Floats
    within: float
    tables: Floats
    kurtosis: Floats

    def by_cluster(self) -> Residuals:
        """Each cluster as one row, along its ones."""
        along = cluster_sums(self.starts, self.direction * self.residuals)
        starts = np.arange(len(self.starts), dtype=np.int64)
        return self._replace(starts=starts, direction=np.ones(len(along)), residuals=along)


def residuals_of(solution: Solution) -> Residuals:
    """The empirical distribution of a fit's residuals, by cluster and by row."""
    layout = solution.data.rows("scan").layout
    at = solution.by_row()
    whitener = solution.equations.covariance.whitener(layout)
    firsts = layout.starts[:-1]
    ones, residuals = whitener.apply(np.column_stack([at.slope, at.pearson])).T.copy()
    information = np.maximum(np.add.reduceat(ones**2, firsts), TINY)
    direction = ones / np.repeat(np.sqrt(information), layout.sizes)
    along = np.add.reduceat(direction * residuals, firsts)

    # A correlation that the working one leaves out adds variance in step with the information.
    relative = information / information.mean()
    weights = 1 / (1 + relative)
    both, _ = scipy.optimize.nnls(
        np.column_stack([weights, weights * relative]), weights * along**2
    )
    variances = np.maximum(both[0] + both[1] * relative, 1e-3 * np.mean(along**2) + TINY)
    inflation = len(along) / max(len(along) - solution.basis.linear.width, 1)
    free = max(len(residuals) - len(along) - solution.basis.n_effective, 1)
    samples = _standardized(along / np.sqrt(variances)), _standardized(residuals)
    return Residuals(
        layout.starts,
        direction,
        residuals,
        cluster_sd=np.sqrt(variances * np.mean(along**2 / variances) * inflation),
        within=max(float(np.square(residuals).sum() - np.square(along).sum()), 0) / free,
        tables=np.array([cumulant_table(values) for values in samples]),
        kurtosis=np.array([np.mean(np.square(values**2)) for values in samples]),
    )
