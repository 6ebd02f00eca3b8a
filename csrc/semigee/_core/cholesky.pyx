"""Dense triangles, one for each cluster, packed by rows and laid end to end.

A lower triangle packed by rows is an upper one packed by columns, which is LAPACK's layout.
"""

import numpy as np

from libc.math cimport INFINITY
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcmp, memcpy
from scipy.linalg.cython_lapack cimport dpotrf, dtptri, dtpttr, dtrtri, dtrttp

from .arena cimport Arena, allow_interrupt, check_starts, require
from .linalg cimport dot, lapack_int
from .vector cimport LANES, padded, stepped_row, vec

cdef enum:
    # Larger triangles are unpacked, for LAPACK's blocked routines.
    LARGEST_PACKED = 100

# A matrix is singular when a row has less than this share of its variance to itself.
cdef double PIVOT = 1e-13


cdef int64_t packed_size(const int64_t[::1] starts, int diagonal) except -1:
    """The entries of all the triangles, with (1) or without (0) their diagonals."""
    cdef int64_t i, m, total = 0
    require(check_starts(starts) < 1 << 15, "clusters small enough for a dense matrix")
    for i in range(starts.shape[0] - 1):
        m = starts[i + 1] - starts[i]
        total += m * (m - 1) // 2 + diagonal * m
    return total


def first_with_same_times(const int64_t[::1] starts not None, const double[::1] time not None):
    """For each cluster, the first one that has exactly its times."""
    cdef int64_t i, j, m, other, n = starts.shape[0] - 1
    cdef uint64_t key, bits, slots = 2
    check_starts(starts)
    require(time.shape[0] == starts[n], "one time for each row")
    while slots < <uint64_t> (2 * n):
        slots *= 2
    result = np.empty(n, dtype=np.int64)
    cdef int64_t[::1] out = result, table = np.full(slots, -1, dtype=np.int64)
    with nogil:
        for i in range(n):
            m, key = starts[i + 1] - starts[i], 0
            for j in range(starts[i], starts[i + 1]):
                memcpy(&bits, &time[j], sizeof(bits))
                key = (key ^ bits ^ (bits >> 32)) * 0x9E3779B97F4A7C15ULL + 1
                key ^= key >> 29
            while True:
                other = table[key & (slots - 1)]
                if other < 0:
                    table[key & (slots - 1)] = out[i] = i
                    break
                if starts[other + 1] - starts[other] == m and not memcmp(
                    &time[starts[other]], &time[starts[i]], m * sizeof(double)
                ):
                    out[i] = other
                    break
                key += 1
    return result


cdef void whiten_small(int count, const int64_t* sizes, double** triangles, double* work,
                       bint* failed_out) noexcept nogil:
    """LAPACK's packed routines would wake its threads for each tiny triangle."""
    cdef int64_t j, lane
    cdef double[LANES] least
    vec.whiten_together(count, sizes, triangles, work, least)
    for lane in range(count):
        failed_out[lane] = not least[lane] > PIVOT
        for j in range(sizes[lane]):
            failed_out[lane] |= not 0 < triangles[lane][j * (j + 3) // 2] < INFINITY


cdef bint whiten_large(lapack_int m, double* packed, double* square, double* work) noexcept nogil:
    cdef lapack_int info = 0
    cdef int64_t j
    dtpttr("U", &m, packed, square, &m, &info)
    for j in range(m):
        work[j] = PIVOT * square[j * (m + 1)]
    dpotrf("U", &m, square, &m, &info)
    for j in range(m):
        if info or not square[j * (m + 1)] ** 2 > work[j]:
            return False
    dtrtri("U", "N", &m, square, &m, &info)
    dtrttp("U", &m, square, &m, packed, &info)
    return True


def to_whitening(const int64_t[::1] starts not None, double[::1] packed not None):
    """Overwrites each covariance with its inverse Cholesky factor.

    Returns the first cluster whose matrix is not positive definite, or -1.
    """
    require(packed.shape[0] == packed_size(starts, 1), "one triangle for each cluster")
    counts = np.diff(starts)
    cdef const int64_t[::1] by_size = np.argsort(counts, kind="stable")
    cdef const int64_t[::1] ends = np.cumsum(counts * (counts + 1) // 2)
    cdef int64_t i, m, at = 0, n = starts.shape[0] - 1, failed = n, largest = check_starts(starts)
    cdef Arena arena = Arena()
    cdef int64_t most = padded(min(largest, LARGEST_PACKED))
    cdef double* work = arena.doubles(largest)
    cdef double* square = arena.doubles(max(
        largest * largest, LANES * (stepped_row(most) + 4 * most)
    ))
    cdef int64_t[LANES] sizes
    cdef double* triangles[LANES]
    cdef bint[LANES] has_failed
    cdef int lane, count
    with nogil:
        while at < n:
            count = 0
            while count < LANES and at + count < n:
                i = by_size[at + count]
                m = starts[i + 1] - starts[i]
                if count and m > LARGEST_PACKED:
                    break
                sizes[count], triangles[count] = m, &packed[ends[i] - m * (m + 1) // 2]
                count += 1
            if sizes[0] > LARGEST_PACKED:
                has_failed[0] = not whiten_large(sizes[0], triangles[0], square, work)
            else:
                whiten_small(count, sizes, triangles, square, has_failed)
            for lane in range(count):
                failed = min(failed, by_size[at + lane]) if has_failed[lane] else failed
            at += count
    return failed if failed < n else -1


def to_covariance(const int64_t[::1] starts not None, double[::1] packed not None):
    """The reverse of `to_whitening`, in place."""
    cdef int64_t i, j, k, at = 0
    cdef lapack_int m, info = 0
    cdef double* row
    cdef double spent = 0
    require(packed.shape[0] == packed_size(starts, 1), "one triangle for each cluster")
    with nogil:
        for i in range(starts.shape[0] - 1):
            m = starts[i + 1] - starts[i]
            dtptri("U", "N", &m, &packed[at], &info)
            for j in range(m - 1, -1, -1):
                allow_interrupt(&spent, j * j)
                row = &packed[at + j * (j + 1) // 2]
                for k in range(j, -1, -1):
                    row[k] = dot(k + 1, row, &packed[at + k * (k + 1) // 2])
            at += m * (m + 1) // 2
