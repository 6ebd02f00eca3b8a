"""Walks over the clusters for what depends on their blocks of the hat matrix. See leverage.pyx."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from semigee._base.threads import TASK_OPERATIONS, in_order
from semigee._base.types import Floats, Indices, indices
from semigee._core.leverage import WIDEST_EXACT_BLOCK, Corrector
from semigee._data.clustered.rows import Rows, cuts_by_work
from semigee._engine.estimating import Equations

NO_BLOCKS = indices([0])
# A walk also ends after this many rows, so that threads have shares to take.
WALK_ROWS = 16384


class Leverages(NamedTuple):
    """`root` times its transpose is the inverse information. `blocks` divide the `contrasts`."""

    root: Floats
    power: float
    contrasts: Floats | None = None
    blocks: Indices = NO_BLOCKS
    with_terms: bool = False


class Walk(NamedTuple):
    """Over a run of clusters. All but the `moments` have a row for each.

    `scores` are inflated, and in the coordinates of the root. `own` and `outer` are P_ii and O.
    """

    moments: Floats
    scores: Floats
    leverage: Floats
    squares: Floats
    own: Floats
    outer: Floats


def inverse_root(information: Floats) -> Floats:
    """inverse(U), where U'U is the information; NaN if it is singular."""
    if not len(information):
        return information
    factor, failed = lapack.dpotrf(information)
    return (
        np.full_like(information, np.nan)
        if failed
        else np.ascontiguousarray(lapack.dtrtri(factor)[0])
    )


def walk_clusters(
    rows: Rows, equations: Equations, coefficients: Floats, asked: Leverages, threads: int | None
) -> Iterator[Walk]:
    """The clusters' leverage terms, in order, in runs that depend on the data alone."""
    layout = rows.layout
    width = equations.basis.width
    problem = equations.problem(rows)
    contrasts = np.empty((0, width)) if asked.contrasts is None else asked.contrasts
    contrasts = np.ascontiguousarray(contrasts @ asked.root)
    point = problem.point(coefficients)
    # Jacobi's sweeps cost about a hundred times the square of a cluster's rank, for each column.
    sizes = layout.sizes
    between = np.minimum(np.diff(asked.blocks) * width, WIDEST_EXACT_BLOCK + width)
    work = sizes * (width + len(contrasts)) * width + 100.0 * np.minimum(sizes, width) ** 2 * width
    work += np.square(between).sum() + sizes * (TASK_OPERATIONS / WALK_ROWS)
    cuts = cuts_by_work(np.append(0, np.cumsum(work)), TASK_OPERATIONS)

    def walk(run: tuple[int, int]) -> Walk:
        corrector = Corrector(width, asked.power, indices(asked.blocks))
        return Walk(*corrector.walk(problem, point, asked.root, contrasts, *run, asked.with_terms))

    return in_order(walk, list(itertools.pairwise(cuts)) if layout.n_rows else [], threads)
