"""Cross-validates many rows only at the bandwidths that could win.

Binned rows give every candidate a rough score. Those near the least, and their neighbours, are then
scored on all the rows. The margin for "near" comes from the errors that were seen, and is no bound.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from semigee._base.threads import fork_join
from semigee._base.types import Floats, Indices, indices
from semigee._core.columns import gram
from semigee._core.folds import FoldedRows
from semigee._data.clustered.rows import group_sums

BINS_PER_BANDWIDTH = 6
# Binning pays if it leaves less than this share of the rows.
BINNED_SHARE = 0.15
# A candidate could win if its rough score is within this many rows' squared errors of the least,
# and this many times the spread of the errors that the rough scores were seen to have.
NEAR_ROWS, NEAR_SPREADS = 4.0, 3.0


class SortedRows(NamedTuple):
    """The arguments of `FoldedRows`."""

    t: Floats
    responses: Floats
    weights: Floats
    counted: Floats
    fold: Indices
    n_folds: int
    kernel: str


def _rough_products(rows: SortedRows, candidates: Floats, threads: int | None) -> Floats | None:
    """With a row for each fold in each bin. What varies within those is shared out evenly."""
    t, n_folds = rows.t, rows.n_folds
    width = candidates.min() / BINS_PER_BANDWIDTH
    if not (t[-1] - t[0]) / width * n_folds < BINNED_SHARE * len(t):
        return None
    cells = indices((t - t[0]) / width) * n_folds + rows.fold
    weights, counted, places = (
        np.bincount(cells, each).astype(float)
        for each in (rows.weights, rows.counted, rows.weights * t)
    )
    kept = np.flatnonzero(weights > 0)
    kept = kept[np.argsort(places[kept] / weights[kept])]
    means = group_sums(cells, rows.responses, rows.weights)[kept] / weights[kept, None]
    binned = FoldedRows(
        places[kept] / weights[kept],
        means,
        weights[kept],
        counted[kept],
        indices(kept % n_folds),
        n_folds,
        rows.kernel,
    )
    found = fork_join(binned.products, candidates.tolist(), threads)
    if any(each is None for each in found):
        return None
    whole, between = (
        gram(values * np.sqrt(shares)[:, None], np.zeros(values.shape[1]))[1:, 1:]
        for values, shares in ((rows.responses, rows.counted), (means, counted[kept]))
    )
    return np.array(found) + np.multiply.outer([1 - 1 / n_folds, 1 / n_folds], whole - between)


def screened_errors(
    rows: SortedRows, candidates: Floats, errors: Callable[[Floats], Floats], threads: int | None
) -> Floats | None:
    """The `errors` of each candidate's products: exact around the least, and elsewhere rough.
    None if the rows are too few, or a window is thin."""
    products = _rough_products(rows, candidates, threads)
    if products is None:
        return None
    rough = errors(products)
    folded = FoldedRows(*rows)
    scores = rough.copy()
    is_exact = np.zeros(len(rough), dtype=bool)
    spread = 0.0
    while True:
        best = int(np.argmin(scores))
        reach = NEAR_ROWS * scores[best] / len(rows.t) + NEAR_SPREADS * spread
        is_wanted = scores <= scores[best] + reach
        is_wanted[max(best - 1, 0) : best + 2] = True
        wanted = np.flatnonzero(is_wanted & ~is_exact)
        if not len(wanted):
            return scores if np.isfinite(scores).all() else None
        found = fork_join(folded.products, candidates[wanted].tolist(), threads)
        if any(each is None for each in found):
            return None
        scores[wanted] = errors(np.array(found))
        is_exact[wanted] = True
        gaps = (scores - rough)[is_exact]
        spread = float(np.ptp(gaps))
        scores[~is_exact] = rough[~is_exact] + gaps.mean()
