"""What every choice of a smoothing parameter shares: its record, folds and working residuals."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from semigee._base.errors import DataError
from semigee._base.types import Array, Floats, Indices, indices


class Trace(NamedTuple):
    """The scores of one smoothing parameter's candidates."""

    parameter: str
    candidates: Array
    scores: Floats
    chosen: float
    criterion: str = "cross-validation"


def fold_labels(n_clusters: int, n_folds: int, seed: int) -> Indices:
    """The fold of each cluster, in the order of the ids."""
    return np.random.default_rng(seed).permutation(n_clusters) % n_folds


def fold_count(folds: int | str, n_clusters: int) -> int | None:
    """None means one cluster at a time."""
    if n_clusters < 2:
        raise DataError("Cross-validation needs two clusters. Give the smoothness yourself.")
    return None if isinstance(folds, str) or folds >= n_clusters else folds


def working_residuals(pearson: Floats, slope: Floats) -> Floats:
    """On the scale of the linear predictor. A row with no slope has no weight either."""
    return np.divide(pearson, slope, out=np.zeros(len(slope)), where=np.abs(slope) > 1e-150)


def first_best(scores: Floats) -> int:
    return first_bests(scores[:, None]).item()


def first_bests(scores: Floats) -> Indices:
    """Along the first axis, the simplest candidate among those that tie, to within rounding."""
    least = scores.min(axis=0)
    return indices(np.argmax(scores <= least + 1e-10 * np.abs(least), axis=0))


def parabola_minimum(grid: Floats, scores: Floats, best: int) -> float:
    """Refines a minimum on a geometric grid, by a parabola through it and its neighbours."""
    around = scores[max(best - 1, 0) : best + 2]
    if len(around) < 3 or not np.isfinite(around).all() or np.diff(around, 2)[0] <= 0:
        return float(grid[best])
    shift = np.clip((around[0] - around[2]) / (2 * np.diff(around, 2)[0]), -0.5, 0.5)
    return float(grid[best] * (grid[1] / grid[0]) ** shift)
