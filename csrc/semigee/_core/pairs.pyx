"""Sums over the pairs of rows within each cluster."""

import numpy as np

from libc.math cimport exp
from libc.stdint cimport int64_t
from libc.string cimport memset

from .arena cimport Arena, allow_interrupt, check_starts, require
from .kernel cimport Kernel, kernel_weight, read_kernel
from .vector cimport padded, vec


cdef int64_t check_rows(const int64_t[::1] starts, const double[::1] values) except -1:
    check_starts(starts)
    require(values.shape[0] == starts[starts.shape[0] - 1], "one value for each row")
    return values.shape[0]


def visit_products(const int64_t[::1] starts not None, visits, int64_t n_visits,
                   const double[::1] residuals not None, sampling=None, bint planned=False):
    """By (later visit, earlier visit): the sum of the residuals' products, and their number.

    With `sampling` weights, both are weighted as problem.pxd describes.
    """
    cdef Arena arena = Arena()
    cdef const double* w = arena.vector(sampling, residuals.shape[0], "sampling")
    cdef double weight = 1
    cdef int64_t i, j, k
    cdef const int64_t* visit = arena.index(visits, check_rows(starts, residuals), n_visits,
                                            "visits")
    result = np.zeros((2, n_visits, n_visits))
    cdef double[:, :, ::1] out = result
    with nogil:
        for i in range(starts.shape[0] - 1):
            for j in range(starts[i], starts[i + 1]):
                for k in range(starts[i], j + 1):
                    if w != NULL:
                        weight = w[j] if planned else 0.5 * (w[j] + w[k])
                    out[0, visit[j], visit[k]] += weight * residuals[j] * residuals[k]
                    out[1, visit[j], visit[k]] += 1 if planned else weight
    return result


def variogram_sums(const int64_t[::1] starts not None, const double[::1] time not None,
                   const double[::1] residuals not None, double max_lag, int64_t n_bins,
                   int64_t neighbours):
    """By bin of lag: the pairs, their lags, and their half squared differences.

    A row is paired with at most `neighbours` earlier rows.
    """
    cdef int64_t i, j, k, slot
    cdef double lag, spent = 0
    require(time.shape[0] == check_rows(starts, residuals), "one time for each row")
    require(n_bins > 0 and max_lag > 0, "a bin and a positive lag")
    result = np.zeros((3, n_bins))
    cdef double[:, ::1] out = result
    with nogil:
        for i in range(starts.shape[0] - 1):
            for j in range(starts[i], starts[i + 1]):
                allow_interrupt(&spent, 5.0 * min(j - starts[i], neighbours))
                for k in range(j - 1, max(starts[i], j - neighbours) - 1, -1):
                    lag = time[j] - time[k]
                    if not 0 <= lag <= max_lag:
                        break
                    slot = min(<int64_t> (lag / max_lag * n_bins), n_bins - 1)
                    out[0, slot] += 1
                    out[1, slot] += lag
                    out[2, slot] += 0.5 * (residuals[j] - residuals[k]) ** 2
    return result


def surface_sums(const int64_t[::1] starts not None, const double[::1] time not None,
                 const double[::1] values not None, const double[::1] others not None,
                 const double[::1] grid not None, double bandwidth, str kernel_name):
    """The sum over ordered pairs j != k of v_j u_k K(s - t_j) K(t - t_k), for s, t on the grid.

    v are the `values` and u the `others`. Each row is paired with the running totals of the rows
    before it, so the cost is linear.
    """
    cdef Kernel kernel = read_kernel(kernel_name)
    cdef int64_t i, j, g, size = grid.shape[0], ld = padded(size + 1)
    require(time.shape[0] == check_rows(starts, values), "one time for each row")
    cdef Arena arena = Arena()
    require(others.shape[0] == values.shape[0], "as many others as values")
    cdef double* row = arena.doubles(4, ld)
    cdef double* before = row + 2 * ld
    cdef double weight, spent = 0
    result = np.zeros((ld, ld))
    cdef double[:, ::1] out = result
    with nogil:
        for i in range(starts.shape[0] - 1):
            memset(before, 0, 2 * ld * sizeof(double))
            for j in range(starts[i], starts[i + 1]):
                for g in range(size):
                    weight = kernel_weight(kernel, (time[j] - grid[g]) / bandwidth)
                    row[g], row[ld + g] = values[j] * weight, others[j] * weight
                allow_interrupt(&spent, 2 * ld * ld)
                vec.cross(1, row, ld, before + ld, ld, False, &out[0, 0])
                vec.cross(1, before, ld, row + ld, ld, False, &out[0, 0])
                for g in range(2 * ld):
                    before[g] += row[g]
    return result[:size, :size]


def decayed_sums(const int64_t[::1] starts not None, const double[::1] time not None,
                 const double[:, ::1] values not None, double decay):
    """For each row j, the sum over its cluster's rows k of exp(-decay |t_j - t_k|) values[k]."""
    cdef int64_t i, j, c, width = values.shape[1]
    cdef double kept
    require(values.shape[0] == check_rows(starts, time), "one row of values for each time")
    earlier, later = np.array(values), np.zeros((values.shape[0], width))
    cdef double[:, ::1] forward = earlier, backward = later
    with nogil:
        for i in range(starts.shape[0] - 1):
            for j in range(starts[i] + 1, starts[i + 1]):
                kept = exp(-decay * (time[j] - time[j - 1])) if time[j] > time[j - 1] else 1
                for c in range(width):
                    forward[j, c] += kept * forward[j - 1, c]
            for j in range(starts[i + 1] - 1, starts[i], -1):
                kept = exp(-decay * (time[j] - time[j - 1])) if time[j] > time[j - 1] else 1
                for c in range(width):
                    backward[j - 1, c] = kept * (backward[j, c] + values[j, c])
    return earlier + later
