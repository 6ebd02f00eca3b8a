"""Straight lines between sorted nodes. A point lies `share` of the way from `left` to `right`."""

import numpy as np

from libc.stdint cimport int64_t

from .arena cimport Arena, require


def place(const double[::1] nodes not None, const double[::1] points not None):
    """Each point's `left`, `right` and `share`. Beyond the ends, the line is level."""
    cdef int64_t j, half, left, k = 0, n = nodes.shape[0]
    cdef double span
    require(n > 0, "a node")
    ends, shares = np.empty((2, points.shape[0]), dtype=np.int64), np.empty(points.shape[0])
    cdef int64_t[:, ::1] out = ends
    cdef double[::1] share = shares
    with nogil:
        for j in range(points.shape[0]):
            # Sorted points mostly lie where the last did.
            left = 1 if k and nodes[k - 1] < points[j] <= nodes[k] else n
            k = k if left == 1 else 0
            while left > 1:
                half = left >> 1
                k += half * (nodes[k + half - 1] < points[j])
                left -= half
            out[0, j], out[1, j] = max(k - 1, 0), k
            span = nodes[k] - nodes[out[0, j]]
            share[j] = min(max((points[j] - nodes[out[0, j]]) / span, 0.0), 1.0) if span > 0 else 1
    return ends[0], ends[1], shares


def interpolate(left not None, right not None, const double[::1] share not None,
                const double[:, ::1] values not None, int64_t n_nodes, bint transposed):
    """From the nodes' rows of values to the points', or if `transposed` the other way."""
    cdef Arena arena = Arena()
    cdef int64_t c, j, n = share.shape[0], width = values.shape[1]
    cdef const int64_t* low = arena.index(left, n, n_nodes, "left")
    cdef const int64_t* high = arena.index(right, n, n_nodes, "right")
    require(values.shape[0] == (n if transposed else n_nodes), "a row of values for each")
    result = np.full((n_nodes, width), 0.0) if transposed else np.empty((n, width))
    cdef double[:, ::1] out = result
    with nogil:
        for j in range(n):
            for c in range(width):
                if transposed:
                    out[low[j], c] += (1 - share[j]) * values[j, c]
                    out[high[j], c] += share[j] * values[j, c]
                else:
                    out[j, c] = (1 - share[j]) * values[low[j], c] + share[j] * values[high[j], c]
    return result
