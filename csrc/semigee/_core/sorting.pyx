"""Sorts rows into clusters by counting, and moves rows into an order."""

import numpy as np

from libc.stdint cimport int64_t

from .arena cimport Arena, require
from .vector cimport prefetch

cdef enum:
    # Runs this short are sorted by insertion.
    SHORT = 24
    # Rows that are fetched from memory before they are needed.
    AHEAD = 32


cdef void sort_by_time(int64_t n, int64_t* rows, double* times, int64_t* spare_rows,
                       double* spare_times) noexcept nogil:
    """A stable merge sort, which needs room for half the rows."""
    cdef int64_t j, k, row, left = 0, half = n // 2
    cdef double time
    if n <= SHORT:
        for j in range(1, n):
            row, time, k = rows[j], times[j], j
            while k > 0 and times[k - 1] > time:
                rows[k], times[k] = rows[k - 1], times[k - 1]
                k -= 1
            rows[k], times[k] = row, time
        return
    sort_by_time(half, rows, times, spare_rows, spare_times)
    sort_by_time(n - half, rows + half, times + half, spare_rows, spare_times)
    for j in range(half):
        spare_rows[j], spare_times[j] = rows[j], times[j]
    j, k = half, 0
    while left < half:
        if j < n and times[j] < spare_times[left]:
            rows[k], times[k] = rows[j], times[j]
            j += 1
        else:
            rows[k], times[k] = spare_rows[left], spare_times[left]
            left += 1
        k += 1


def cluster_order(codes not None, int64_t n_codes, time):
    """The stable order of rows by code and then by any time, and the rows with each code."""
    cdef Arena arena = Arena()
    cdef int64_t j, k, n = len(codes), largest = 0
    require(n > 0 and 0 < n_codes, "some rows and codes")
    cdef const int64_t* code = arena.index(codes, n, n_codes, "codes")
    cdef const double* given = arena.vector(time, n, "time")
    cdef int64_t* next_place = arena.indices(n_codes + 1)
    result, totals = np.empty(n, dtype=np.int64), np.zeros(n_codes, dtype=np.int64)
    cdef int64_t[::1] order = result, counts = totals
    with nogil:
        for j in range(n):
            counts[code[j]] += 1
        for k in range(n_codes):
            next_place[k + 1], largest = next_place[k] + counts[k], max(largest, counts[k])
        for j in range(n):
            order[next_place[code[j]]] = j
            next_place[code[j]] += 1
    cdef double* times = arena.doubles(2, largest)
    cdef int64_t* spare = arena.indices(largest)
    cdef int64_t* rows = &order[0]
    with nogil:
        for k in range(n_codes if given != NULL else 0):
            for j in range(counts[k]):
                times[j] = given[rows[j]]
            sort_by_time(counts[k], rows, times, spare, times + largest)
            rows += counts[k]
    return result, totals


def take_rows(values not None, order not None, bint by_column=False, out=None):
    """values[order] for a vector or a matrix of doubles, or `by_column` its transpose. Any
    `out` is contiguous."""
    cdef Arena arena = Arena()
    cdef int64_t c, j, n = len(order), total = len(values)
    cdef int64_t width = values.shape[1] if values.ndim == 2 else 1
    cdef const double* given = arena.vector(np.ravel(values), total * width, "values")
    cdef const int64_t* rows = arena.index(order, n, total, "order")
    cdef int64_t row_step = 1 if by_column else width, column_step = n if by_column else 1
    result = np.empty(n * width) if out is None else out.reshape(-1)
    cdef double* taken = <double*> arena.vector(result, n * width, "result")
    with nogil:
        # The loop of a vector is so short that the processor looks ahead by itself.
        for j in range(n if width == 1 else 0):
            taken[j] = given[rows[j]]
        for j in range(n if width > 1 else 0):
            prefetch(given + rows[min(j + AHEAD, n - 1)] * width, 0)
            prefetch(given + rows[min(j + AHEAD, n - 1)] * width, (width - 1) * sizeof(double))
            for c in range(width):
                taken[j * row_step + c * column_step] = given[rows[j] * width + c]
    return result.reshape((width, n) if by_column else (n, *values.shape[1:]))
