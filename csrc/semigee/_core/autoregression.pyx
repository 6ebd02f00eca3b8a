"""The regression of each row on the earlier ones of its cluster, in a modified Cholesky model.

Pairs of rows come as each cluster's triangle, packed by rows and without its diagonal.
"""

import numpy as np

from libc.math cimport sqrt
from libc.stdint cimport int64_t
from libc.string cimport memset

from .arena cimport Arena, check_starts, require
from .cholesky cimport packed_size
from .linalg cimport add_scaled, dot
from .vector cimport padded, vec


def lag_powers(const int64_t[::1] starts not None, const double[::1] time not None, int64_t degree):
    """For each pair of rows, the powers of its lag from 0 on; zeros if they are tied."""
    cdef int64_t i, j, k, c
    cdef double lag, power
    require(time.shape[0] == starts[starts.shape[0] - 1] and degree >= 0, "a time for each row")
    result = np.empty((packed_size(starts, 0) + 1, degree + 1))
    cdef double[:, ::1] view = result
    cdef double* out = &view[0, 0]
    with nogil:
        for i in range(starts.shape[0] - 1):
            for j in range(starts[i], starts[i + 1]):
                for k in range(starts[i], j):
                    lag = time[j] - time[k]
                    power = lag > 0
                    for c in range(degree + 1):
                        out[c], power = power, power * lag
                    out += degree + 1
    return result[:len(result) - 1]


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

    Each method fills the part of `out` that belongs to one run of clusters.
    """

    cdef Arena arena
    cdef const int64_t[::1] starts
    cdef const double* columns
    cdef int64_t width, n_rows, n_pairs, largest

    def __cinit__(self, const int64_t[::1] starts not None, columns not None):
        self.arena, self.starts, self.width = Arena(), starts, columns.shape[1]
        self.n_pairs, self.largest = packed_size(starts, 0), check_starts(starts)
        self.n_rows = starts[starts.shape[0] - 1]
        require(self.width > 0, "a column")
        self.columns = self.arena.matrix(columns, self.n_pairs, self.width, "pairs")

    cdef int64_t pairs_before(self, int64_t first, int64_t last) except -1:
        require(0 <= first <= last < self.starts.shape[0], "a run of clusters")
        return packed_size(self.starts[:first + 1], 0)

    def lagged_sums(self, const double[::1] residuals not None, double[:, ::1] out not None,
                    int64_t first, int64_t last):
        """For each row, the sum over earlier rows of their residual times the pair's covariates."""
        cdef int64_t i, j, k, width = self.width
        cdef const int64_t[::1] starts = self.starts
        cdef const double* pair = self.columns + self.pairs_before(first, last) * width
        require(residuals.shape[0] == out.shape[0] == self.n_rows and out.shape[1] == width, "rows")
        with nogil:
            for i in range(first, last):
                for j in range(starts[i], starts[i + 1]):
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
        cdef const double* pair = self.columns + at * width
        cdef Arena arena = Arena()
        cdef const double* gamma = arena.vector(coefficients, width, "coefficients")
        cdef double* phi = arena.doubles(self.largest * self.largest // 2)
        cdef double inverse_sd
        require(precisions.shape[0] == self.n_rows == out.shape[0] - self.n_pairs, "rows")
        at += starts[first]
        with nogil:
            for i in range(first, last):
                m = starts[i + 1] - starts[i]
                count = m * (m - 1) // 2
                if width == padded(width):
                    vec.dots(count, pair, width, gamma, phi)
                else:
                    for k in range(count):
                        phi[k] = dot(width, pair + k * width, gamma)
                pair += count * width
                for j in range(m):
                    inverse_sd = sqrt(precisions[starts[i] + j])
                    for k in range(j):
                        out[at + k] = -inverse_sd * phi[j * (j - 1) // 2 + k]
                    out[at + j], at = inverse_sd, at + j + 1
