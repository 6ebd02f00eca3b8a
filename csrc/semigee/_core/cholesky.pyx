"""Dense triangles, one for each cluster, packed by rows and laid end to end.

A lower triangle packed by rows is an upper one packed by columns, which is LAPACK's layout.
"""

import numpy as np

from libc.math cimport INFINITY
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcmp, memcpy, memset
from scipy.linalg.cython_lapack cimport dpotrf, dtptri, dtpttr, dtrtri, dtrttp

from .arena cimport Arena, allow_interrupt, check_starts, require
from .linalg cimport dot, lapack_int
from .vector cimport padded, stepped_row, vec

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


cdef inline void interleave(int64_t n, const double* a, const double* b, const double* c,
                            const double* d, double* out) noexcept nogil:
    cdef int64_t k
    for k in range(n):
        out[4 * k], out[4 * k + 1], out[4 * k + 2], out[4 * k + 3] = a[k], b[k], c[k], d[k]


cdef inline void separate(int64_t n, const double* fours, double* a, double* b, double* c,
                          double* d) noexcept nogil:
    cdef int64_t k
    for k in range(n):
        a[k], b[k], c[k], d[k] = fours[4 * k], fours[4 * k + 1], fours[4 * k + 2], fours[4 * k + 3]


cdef void whiten_together(int count, const int64_t* sizes, double** triangles, double* fours,
                          double* work, bint* failed_out) noexcept nogil:
    """Up to four triangles, of which the last is the largest. LAPACK's packed routines would wake
    its threads for each tiny one."""
    cdef int64_t j, k, lane, at = 0, m = sizes[count - 1]
    # All four have the first rows, which are moved together.
    cdef int64_t common = sizes[0] if count == 4 else 0
    cdef double[4] least
    cdef double* row
    cdef double* own
    for j in range(padded(m)):
        row, at = fours + 4 * stepped_row(j), j * (j + 1) // 2
        if j < common:
            for k in range(4 * (j // 4 * 4), 4 * (j // 4 * 4) + 16):
                row[k] = 0
            interleave(j + 1, triangles[0] + at, triangles[1] + at, triangles[2] + at,
                       triangles[3] + at, row)
            continue
        memset(row, 0, 4 * padded(j + 1) * sizeof(double))
        for lane in range(4 if j < m else 0):
            row[4 * j + lane] = 1
            for k in range(j + 1 if lane < count and j < sizes[lane] else 0):
                row[4 * k + lane] = triangles[lane][at + k]
    vec.whiten_fours(m, fours, work, least)
    for j in range(common):
        at = j * (j + 1) // 2
        separate(j + 1, fours + 4 * stepped_row(j), triangles[0] + at, triangles[1] + at,
                 triangles[2] + at, triangles[3] + at)
    for lane in range(count):
        for j in range(sizes[lane]):
            row, own = fours + 4 * stepped_row(j) + lane, triangles[lane] + j * (j + 1) // 2
            for k in range(0 if j < common else j + 1):
                own[k] = row[4 * k]
            least[lane] = least[lane] if 0 < own[j] < INFINITY else 0
        failed_out[lane] = not least[lane] > PIVOT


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
    cdef double* work = arena.doubles(4, padded(largest))
    cdef double* square = arena.doubles(max(
        largest * largest, 4 * stepped_row(padded(min(largest, LARGEST_PACKED)))
    ))
    cdef int64_t[4] sizes
    cdef double* triangles[4]
    cdef bint[4] has_failed
    cdef int lane, count
    with nogil:
        while at < n:
            count = 0
            while count < 4 and at + count < n:
                i = by_size[at + count]
                m = starts[i + 1] - starts[i]
                if count and m > LARGEST_PACKED:
                    break
                sizes[count], triangles[count] = m, &packed[ends[i] - m * (m + 1) // 2]
                count += 1
            if sizes[0] > LARGEST_PACKED:
                has_failed[0] = not whiten_large(sizes[0], triangles[0], square, work)
            else:
                whiten_together(count, sizes, triangles, square, work, has_failed)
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
