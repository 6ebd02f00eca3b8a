"""Index arithmetic on clusters, which are runs of rows."""

import numpy as np

from libc.stdint cimport int64_t

from .arena cimport Arena, check_starts, require
from .linalg cimport add_scaled


def pairs_within(const int64_t[::1] starts not None, bint diagonal):
    """The later and the earlier row of each pair in a cluster, as triangles packed by rows."""
    cdef int64_t i, j, k, count = 0, n = starts.shape[0] - 1
    require(check_starts(starts) < 1 << 20 and n < 1 << 40, "clusters whose pairs can be counted")
    for i in range(n):
        count += (starts[i + 1] - starts[i]) * (starts[i + 1] - starts[i] - 1 + 2 * diagonal) // 2
    result = np.empty((2, count), dtype=np.int64)
    cdef int64_t[:, ::1] out = result
    with nogil:
        count = 0
        for i in range(n):
            for j in range(starts[i], starts[i + 1]):
                for k in range(starts[i], j + diagonal):
                    out[0, count], out[1, count] = j, k
                    count += 1
    return result[0], result[1]


def gaps_within(const int64_t[::1] starts not None, const double[:] time not None):
    """The time from each row to the next of its cluster."""
    cdef int64_t i, j, n = starts.shape[0] - 1
    check_starts(starts)
    require(time.shape[0] == starts[n], "a time for each row")
    result = np.empty(starts[n] - n)
    cdef double[::1] out = result
    with nogil:
        for i in range(n):
            for j in range(starts[i] + 1, starts[i + 1]):
                out[j - i - 1] = time[j] - time[j - 1]
    return result


def places_among(const double[:] values not None, const double[:] distinct not None):
    """The place of each value among sorted ones; None if one is not there."""
    cdef int64_t j, k, half, left
    cdef bint has_all = distinct.shape[0] > 0
    result = np.empty(values.shape[0], dtype=np.int64)
    cdef int64_t[::1] out = result
    with nogil:
        for j in range(values.shape[0] if has_all else 0):
            k, left = 0, distinct.shape[0]
            while left > 1:
                half = left >> 1
                k += half * (distinct[k + half] <= values[j])
                left -= half
            out[j] = k
            has_all &= distinct[k] == values[j]
    return result if has_all else None


def cluster_sums(const int64_t[::1] starts not None, values not None):
    """The sum of each cluster's entries of a vector, or of its rows of a matrix."""
    cdef Arena arena = Arena()
    cdef int64_t i, j, n = starts.shape[0] - 1, width = values.shape[1] if values.ndim == 2 else 1
    check_starts(starts)
    cdef const double* given = arena.vector(values.ravel(), starts[n] * width, "values")
    result = np.full((n, width), 0.0)
    cdef double[:, ::1] out = result
    with nogil:
        for i in range(n if width else 0):
            for j in range(starts[i], starts[i + 1]):
                add_scaled(width, 1, given + j * width, &out[i, 0])
    return result if values.ndim == 2 else result[:, 0]
