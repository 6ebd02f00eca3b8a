"""Dense matrices for each cluster, which can whiten any structure."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np

from semigee._base import limits
from semigee._base.errors import DataError
from semigee._base.types import Floats, Indices
from semigee._data.clustered.rows import Layout, cuts_by_work


class NotPositiveDefiniteError(DataError):
    """A working covariance is not a covariance for some cluster."""


# The correlations of pairs of distinct rows, given as (later rows, earlier rows).
Entries = Callable[[Indices, Indices], Floats]

# Triangles are filled and factored in blocks of about this many entries. That bounds the index
# arrays, and the time between two chances to interrupt.
BLOCK_ENTRIES = 1 << 20


def check_cluster_size(size: int) -> None:
    limits.check(
        "Rows in a cluster with a dense covariance",
        size,
        limits.DENSE_CLUSTER,
        "Use 'exchangeable', 'ar1', 'arma11' or 'rsm', whose cost is linear.",
    )


def check_dense(layout: Layout) -> None:
    """Refuses clusters whose triangles would not fit."""
    check_cluster_size(int(layout.sizes.max(initial=0)))
    limits.check(
        "Pairs of rows within clusters, for a dense covariance",
        layout.triangle_offsets()[-1],
        limits.DENSE_ENTRIES,
        "Use a structure whose cost is linear, such as 'arma11'.",
    )


def whitening_triangles(layout: Layout, entries: Entries) -> Floats:
    """The inverse Cholesky factor of each cluster's correlation, packed."""
    from semigee._core.cholesky import to_whitening

    check_dense(layout)
    edges = layout.triangle_offsets()
    packed = np.ones(edges[-1])
    for first, last in itertools.pairwise(cuts_by_work(edges, BLOCK_ENTRIES)):
        part = layout.between(first, last)
        own = packed[edges[first] : edges[last]]
        later, earlier = (rows + layout.starts[first] for rows in part.pairs(diagonal=True))
        apart = later != earlier
        own[apart] = require_estimated(entries(later[apart], earlier[apart]))
        failed = to_whitening(part.starts, own)
        if failed >= 0:
            raise NotPositiveDefiniteError(
                f"The working covariance of cluster {part.label(failed)} is not positive "
                "definite. Change its fixed parameters, or leave them to be estimated."
            )
    return packed


def require_estimated(correlations: Floats) -> Floats:
    if np.isnan(correlations).any():
        raise DataError(
            "These rows need a correlation that was not estimated, because no fitted cluster had "
            "both visits. Use a structure such as 'arma11', which links all times."
        )
    return correlations


def full_matrix(order: Indices, entries: Entries, layout: Layout) -> Floats:
    """One cluster's correlation, with sorted row j at place order[j]."""
    later, earlier = layout.pairs(diagonal=False)
    matrix = np.eye(len(order))
    values = entries(later, earlier)
    matrix[order[later], order[earlier]] = matrix[order[earlier], order[later]] = values
    return matrix
