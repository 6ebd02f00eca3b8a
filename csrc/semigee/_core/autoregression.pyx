"""The regression of each row on the earlier ones of its cluster, in a modified Cholesky model.

Pairs of rows come as each cluster's triangle, packed by rows and without its diagonal.
"""

import numpy as np

from libc.math cimport sqrt
from libc.stdint cimport int64_t
from libc.string cimport memset

from .arena cimport Arena, check_starts, require
from .cholesky cimport packed_size
from .columns cimport Columns, Matrix, write_rows
from .linalg cimport add_scaled, dot
from .vector cimport padded, vec

cdef enum:
    BLOCK = 96


cdef inline void write_powers(int64_t width, int64_t m, const double* time,
                              double* out) noexcept nogil:
    """For each pair of a cluster's rows, the powers of its lag from 0 on; zeros for tied rows."""
    cdef int64_t j, k, c
    cdef double lag, power
    for j in range(m):
        for k in range(j):
            lag = time[j] - time[k]
            power = lag > 0
            for c in range(width):
                out[c], power = power, power * lag
            out += width


cdef inline void sum_four(int64_t n, const double* weights, const double* rows,
                          double* out) noexcept nogil:
    """The default cubic's rows are so short that a call for each would cost more than its sums."""
    cdef int64_t k
    cdef double a = 0, b = 0, c = 0, d = 0
    for k in range(n):
        a, b = a + weights[k] * rows[4 * k], b + weights[k] * rows[4 * k + 1]
        c, d = c + weights[k] * rows[4 * k + 2], d + weights[k] * rows[4 * k + 3]
    out[0], out[1], out[2], out[3] = a, b, c, d


cdef class Pairs:
    """The covariates of each pair of rows in a cluster, and what the autoregression makes of them.

    `given` has `width` columns for each pair, or else each row's time. The covariates are then
    powers of the lag, which are quicker to find again than to read from memory.

    Each method fills the part of `out` that belongs to one run of clusters.
    """

    cdef Arena arena
    cdef const int64_t[::1] starts
    cdef const double* columns
    cdef const double* time
    cdef int64_t width, n_rows, largest
    cdef readonly int64_t n_pairs

    def __cinit__(self, const int64_t[::1] starts not None, given not None, int64_t width):
        self.arena, self.starts, self.width = Arena(), starts, width
        self.n_pairs, self.largest = packed_size(starts, 0), check_starts(starts)
        self.n_rows = starts[starts.shape[0] - 1]
        require(width > 0, "a column")
        if given.ndim == 1:
            self.time = self.arena.vector(given, self.n_rows, "time")
        else:
            self.columns = self.arena.matrix(given, self.n_pairs, width, "pairs")

    cdef double* new_room(self, Arena arena) except NULL:
        return arena.doubles(self.largest * self.largest // 2 * (self.time != NULL), self.width)

    cdef const double* of_cluster(self, int64_t i, int64_t before, double* room) noexcept nogil:
        """`before` counts the pairs of the earlier clusters."""
        cdef int64_t first = self.starts[i], m = self.starts[i + 1] - first
        if self.time == NULL:
            return self.columns + before * self.width
        # With a constant width, the default cubic's loop unrolls.
        if self.width == 4:
            write_powers(4, m, self.time + first, room)
        else:
            write_powers(self.width, m, self.time + first, room)
        return room

    cdef int64_t pairs_before(self, int64_t first, int64_t last) except -1:
        require(0 <= first <= last < self.starts.shape[0], "a run of clusters")
        return packed_size(self.starts[:first + 1], 0)

    def lagged_sums(self, const double[::1] residuals not None, double[:, ::1] out not None,
                    int64_t first, int64_t last):
        """For each row, the sum over earlier rows of their residual times the pair's covariates."""
        cdef int64_t i, j, k, width = self.width, before = self.pairs_before(first, last)
        cdef const int64_t[::1] starts = self.starts
        cdef Arena arena = Arena()
        cdef double* room = self.new_room(arena)
        cdef const double* pair
        require(residuals.shape[0] == out.shape[0] == self.n_rows and out.shape[1] == width, "rows")
        with nogil:
            for i in range(first, last):
                pair = self.of_cluster(i, before, room)
                for j in range(starts[i], starts[i + 1]):
                    before += j - starts[i]
                    if width == 4:
                        sum_four(j - starts[i], &residuals[starts[i]], pair, &out[j, 0])
                    elif width == padded(width):
                        vec.combine(j - starts[i], &residuals[starts[i]], 1, pair, width,
                                    &out[j, 0])
                    else:
                        memset(&out[j, 0], 0, width * sizeof(double))
                        for k in range(j - starts[i]):
                            add_scaled(width, residuals[starts[i] + k], pair + k * width,
                                       &out[j, 0])
                    pair += (j - starts[i]) * width

    def whitening(self, coefficients not None, const double[::1] precisions not None,
                  double[::1] out not None, int64_t first, int64_t last):
        """The modified Cholesky triangles: 1 / sd on the diagonal, and -phi / sd below it."""
        cdef int64_t i, j, k, m, count, width = self.width, at = self.pairs_before(first, last)
        cdef const int64_t[::1] starts = self.starts
        cdef Arena arena = Arena()
        cdef double* room = self.new_room(arena)
        cdef const double* pair
        cdef const double* gamma = arena.vector(coefficients, width, "coefficients")
        cdef double* phi = arena.doubles(self.largest * self.largest // 2)
        cdef double inverse_sd
        require(precisions.shape[0] == self.n_rows == out.shape[0] - self.n_pairs, "rows")
        at += starts[first]
        with nogil:
            for i in range(first, last):
                m = starts[i + 1] - starts[i]
                count, pair = m * (m - 1) // 2, self.of_cluster(i, at - starts[i], room)
                if width == padded(width):
                    vec.dots(count, pair, width, gamma, phi)
                else:
                    for k in range(count):
                        phi[k] = dot(width, pair + k * width, gamma)
                for j in range(m):
                    inverse_sd = sqrt(precisions[starts[i] + j])
                    for k in range(j):
                        out[at + k] = -inverse_sd * phi[j * (j - 1) // 2 + k]
                    out[at + j], at = inverse_sd, at + j + 1


def joint_sums(Columns lagged not None, gamma not None, Columns logs not None, lam not None,
               residuals not None, int64_t first, int64_t last):
    """What Newton's step in both regressions needs of these rows.

    With s a row of `lagged`, z one of `logs`, e = r - s'gamma and w = exp(-z'lam): the
    cross-products of sqrt(w) (s, e z, e), in the upper triangle; and in one more row, the sum of z.
    """
    cdef const Matrix* a = &lagged.matrix
    cdef const Matrix* b = &logs.matrix
    require(0 <= first <= last <= a.n_rows == b.n_rows, "a range of rows")
    cdef Arena arena = Arena()
    cdef int64_t i, j, n, p = a.width, q = b.width
    cdef const double* r = arena.vector(residuals, a.n_rows, "residuals")
    cdef const double* on_s = arena.padded_matrix(np.append(gamma, 0)[None], 1, p + 1, "gamma")
    cdef const double* on_z = arena.padded_matrix(np.append(lam, 0)[None] / -2, 1, q + 1, "lam")
    cdef double* s = arena.doubles(BLOCK, a.ld)
    cdef double* z = arena.doubles(BLOCK + 1, b.ld)
    cdef double* totals = z + BLOCK * b.ld
    cdef double* ss = arena.doubles(a.ld, a.ld)
    cdef double* sz = arena.doubles(a.ld, b.ld)
    cdef double* zz = arena.doubles(b.ld, b.ld)
    cdef double[BLOCK] e, roots
    cdef double one = 1
    result = np.zeros((p + q + 2, p + q + 1))
    cdef double[:, ::1] out = result
    with nogil:
        while first < last:
            n = min(BLOCK, last - first)
            write_rows(a, first, n, s)
            write_rows(b, first, n, z)
            vec.dots(n, s, a.ld, on_s, e)
            vec.dots(n, z, b.ld, on_z, roots)
            vec.exp(n, roots)
            vec.combine(n, &one, 0, z, b.ld, totals)
            add_scaled(q, 1, totals, &out[p + q + 1, p])
            vec.scale_rows(n, roots, s, a.ld)
            for j in range(n):
                s[j * a.ld + p] = e[j] = roots[j] * (r[first + j] - e[j])
            vec.scale_rows(n, e, z, b.ld)
            vec.cross(n, s, a.ld, s, a.ld, True, ss)
            vec.cross(n, s, a.ld, z, b.ld, False, sz)
            vec.cross(n, z, b.ld, z, b.ld, True, zz)
            first += n
        for i in range(p):
            add_scaled(p - i, 1, ss + i * (a.ld + 1), &out[i, i])
            add_scaled(q, 1, sz + i * b.ld, &out[i, p])
            out[i, p + q] = ss[i * a.ld + p]
        for i in range(q):
            add_scaled(q - i, 1, zz + i * (b.ld + 1), &out[p + i, p + i])
            out[p + i, p + q] = sz[p * b.ld + i]
        out[p + q, p + q] = ss[p * (a.ld + 1)]
    return result
