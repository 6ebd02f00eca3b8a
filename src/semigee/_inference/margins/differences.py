"""Chooses, for each row, the two points between which a difference gives its derivative.

The first step suits the column's whole range. It is shortened in the rows where the predictor bends
within it, as a logarithm does near zero. Where it jumps, the side without the jump is taken.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from semigee._base.errors import DataError, InferenceWarning, warn
from semigee._base.types import Floats, Indices

# A predictor is straight within a step if the changes over its two halves agree to this share.
STRAIGHT = 1e-4
# The relative rounding error of a predictor, and the shortest relative step.
ROUNDING, SHORTEST = 1e-14, 1e-11
SHRINKAGE, MOST_ROUNDS = 0.01, 10
# At a kink the disagreement shrinks as the step does, to within this share. At a jump it stays.
ALIKE = 0.01


def ends_of(at: Floats, step: float, within: tuple[float, float]) -> Floats:
    """The points a step to each side, as two rows. They leave the range only where `at` does."""
    return np.array(
        [
            np.maximum(at - step, np.minimum(at, within[0])),
            np.minimum(at + step, np.maximum(at, within[1])),
        ]
    )


def narrowed_ends(
    predictor: Callable[[Indices, Floats], Floats],
    name: str,
    at: Floats,
    step: float,
    within: tuple[float, float],
) -> Floats:
    """`predictor` gives rows x predictors, for some of the rows at other values of the column."""

    def halves(rows: Indices, ends: Floats) -> tuple[Floats, Floats, float]:
        lower, middle, upper = (
            predictor(rows, each) for each in (ends[0], ends.mean(axis=0), ends[1])
        )
        return middle - lower, upper - middle, ROUNDING * float(np.abs(middle).max(initial=0))

    first = ends_of(at, step, within)
    found = first.copy()
    rows = np.arange(len(at), dtype=np.int64)
    last = np.full(len(at), np.inf)
    jumps = []
    for k in range(MOST_ROUNDS):
        left, right, rounding = halves(rows, found[:, rows])
        gap = np.abs(right - left).max(axis=1)
        is_straight = gap <= STRAIGHT * (np.abs(left) + np.abs(right)).max(axis=1) + rounding
        bends = ~is_straight & (np.abs(gap / last / SHRINKAGE - 1) > ALIKE)
        step *= SHRINKAGE
        is_last = (step < SHORTEST * np.abs(at[rows])) | (k == MOST_ROUNDS - 1)
        for row in rows[bends & is_last & (gap / last < 1 - ALIKE) & (k > 0)][:1]:
            raise DataError(
                f"The slope in {name!r} is infinite at {at[row]:g}. Give other values in at=, or "
                "other rows as data=."
            )
        jumps.append(rows[bends & is_last])
        rows = rows[bends & ~is_last]
        last = gap[bends & ~is_last]
        if not len(rows):
            break
        found[:, rows] = ends_of(at[rows], step, within)
    rows = np.concatenate(jumps)
    if len(rows):
        warn(
            f"The mean jumps at {name} = {at[rows[0]]:g}. A slope leaves that jump out: for its "
            "size, contrast the means on its two sides.",
            InferenceWarning,
        )
        lower, upper = first[:, rows]
        left, right, _ = halves(rows, first[:, rows])
        calmest = np.abs([left, right, (left + right) / 2]).max(axis=2).argmin(axis=0)
        middle = (lower + upper) / 2
        found[:, rows] = (
            np.where(calmest == 1, middle, lower),
            np.where(calmest == 0, middle, upper),
        )
    return found
