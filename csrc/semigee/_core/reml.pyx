"""The restricted likelihood of a working problem, along the weight w of one penalty S.

Factor H + now S = U'U at a moderate weight, and let M = inverse(U') S inverse(U) and
z = inverse(U') b. With d = w - now, minus twice the restricted likelihood is, up to a constant,

    df log(yy - z' inverse(I + d M) z) + log|I + d M| - log|S|+

Householder's reduction of [[0, z'], [z, M]] makes M tridiagonal and z its first axis, so that the
pivots of I + d M give both terms in a number of steps that is linear in the columns.
"""

import numpy as np

from libc.math cimport copysign, isfinite, log, pow, sqrt
from libc.string cimport memcpy, memset

from .arena cimport require
from .linalg cimport add_scaled, cholesky, dot, solve_lower
from .vector cimport padded, vec

# The weights tried, in half powers of ten from this many units down. A unit is the weight at
# which the penalty is as large as its block's information.
cdef double HEAVIEST = 1e7, HALF_DECADE = sqrt(10)
# Centred at this many units, the reduction keeps its digits across that range.
cdef double CENTRE = 1e-2
CENTRE_IN_UNITS = CENTRE
# Scores within this of the least are ties, which go to the smoothest fit.
cdef double TIE = 1e-7

cdef enum:
    # The least score is refined twice, on this many weights around it, to about 1e-4 of the weight.
    N_FINER = 21
    # So many pivots can be multiplied without overflow.
    PIVOTS_PER_LOG = 16


cdef void divide_rows(int64_t n, const double* factor, int64_t ld, double* a, int64_t lda,
                      double* work) noexcept nogil:
    """a = inverse(U') a, for the rows of a tile."""
    cdef int64_t i, k
    for k in range(n):
        work[k] = 1 / factor[k * ld + k]
        for i in range(k):
            work[i] = -factor[i * ld + k] * work[k]
        vec.combine(k + 1, work, 1, a, lda, a + k * lda)


cdef void tridiagonalize(int64_t n, double* a, int64_t ld, double* diagonal_out,
                         double* couplings_out, double* work) noexcept nogil:
    """Golub and Van Loan, Matrix Computations, 8.3.1. The first axis stays as it is.

    `a` is a square tile. `work` holds four of its rows: v and w, and then -w and -v.
    """
    cdef int64_t j, k, m
    cdef double* v = work
    cdef double* w = work + ld
    cdef double length, beta
    for k in range(n):
        m = n - k - 1
        memset(v, 0, ld * sizeof(double))
        memcpy(v + k + 1, a + k * ld + k + 1, m * sizeof(double))
        diagonal_out[k], couplings_out[k] = a[k * ld + k], dot(m, v + k + 1, v + k + 1)
        if m < 2 or not couplings_out[k] > 1e-300:
            continue
        length = copysign(sqrt(couplings_out[k]), v[k + 1])
        v[k + 1] += length
        beta = 1 / (length * v[k + 1])
        vec.combine(m, v + k + 1, 1, a + (k + 1) * ld, ld, w)
        memset(w, 0, (k + 1) * sizeof(double))
        add_scaled(m, -0.5 * beta * dot(m, w + k + 1, v + k + 1), v + k + 1, w + k + 1)
        for j in range(ld):
            work[2 * ld + j], work[3 * ld + j] = -beta * w[j], -beta * v[j]
        vec.cross(2, work, ld, work + 2 * ld, ld, False, a)


cdef double vertex(const double* weights, const double* scores) noexcept nogil:
    """The least of a finer grid, moved by a parabola through it and its neighbours."""
    cdef int64_t k, best = 0
    for k in range(N_FINER):
        best = k if scores[k] < scores[best] else best
    if not 0 < best < N_FINER - 1:
        return weights[best]
    cdef double bend = scores[best - 1] - 2 * scores[best] + scores[best + 1]
    if not bend > 0:
        return weights[best]
    return weights[best] * pow(weights[1] / weights[0],
                               (scores[best - 1] - scores[best + 1]) / (2 * bend))


cdef class PenaltySearch:
    """For a penalty on the columns from `first` on, of a model that has `width` in all.

    `rank` is that of all the penalties on those columns, and `df` the rows less the directions
    that no penalty reaches.
    """

    def __cinit__(self, int64_t width, int64_t first, roughness not None, int64_t rank, double df):
        cdef int64_t k, size = len(roughness)
        require(0 <= first and 0 <= rank <= size and 0 < size <= width - first, "a block's penalty")
        self.arena, self.width, self.first, self.size = Arena(), width, first, size
        self.rank, self.df = rank, df
        self.roughness = self.arena.matrix(roughness, size, size, "roughness")
        for k in range(size):
            self.trace += self.roughness[k * (size + 1)]
        self.trace = max(self.trace, 1)
        self.factor = self.arena.doubles(width + 1, width)
        self.bordered = self.arena.doubles(padded(size + 1), padded(size + 1))
        self.diagonal, self.couplings = self.arena.doubles(size + 1), self.arena.doubles(size + 1)
        self.work, self.order = self.arena.doubles(4, padded(width + 1)), self.arena.indices(width)
        # With its columns last, the penalty stays within the last rows of the factor.
        for k in range(width):
            self.order[k] = k if k < first else k + size if k < width - size else 0
        for k in range(size):
            self.order[width - size + k] = first + k

    cdef double unit_of(self, const double* sums, int64_t ld) noexcept nogil:
        cdef int64_t k
        cdef double total = 0
        for k in range(self.first, self.first + self.size):
            total += sums[k * ld + k]
        return total / self.trace

    cdef void add_penalty(self, double weight, double* out, int64_t ld) noexcept nogil:
        """`out` points to the block's first entry."""
        cdef int64_t i
        for i in range(self.size):
            add_scaled(self.size, weight, self.roughness + i * self.size, out + i * ld)

    cdef bint prepare(self, const double* sums, int64_t ld, double unit) noexcept nogil:
        """From the upper triangle of [[H, b], [b', yy]]. False if the model is singular."""
        cdef int64_t i, j, n = self.width, size = self.size, lead = padded(size + 1)
        cdef double* z = self.factor + n * n
        cdef double* corner = self.factor + (n - size) * (n + 1)
        cdef double* m = self.bordered + lead + 1
        self.now, self.squares = CENTRE * unit, sums[n * ld + n]
        for i in range(n):
            z[i] = sums[self.order[i] * ld + n]
            for j in range(i, n):
                self.factor[i * n + j] = sums[
                    min(self.order[i], self.order[j]) * ld + max(self.order[i], self.order[j])
                ]
        self.add_penalty(self.now, corner, n)
        if not cholesky(n, self.factor, n, 0, self.work):
            return False
        solve_lower(n, self.factor, n, z)
        self.left = self.squares - dot(n - size, z, z)
        memset(self.bordered, 0, lead * lead * sizeof(double))
        for i in range(size):
            self.bordered[1 + i] = z[n - size + i]
            memcpy(m + i * lead, self.roughness + i * size, size * sizeof(double))
        divide_rows(size, corner, n, m - 1, lead, self.work)
        for i in range(size):
            for j in range(i):
                m[i * lead + j], m[j * lead + i] = m[j * lead + i], m[i * lead + j]
        divide_rows(size, corner, n, m - 1, lead, self.work)
        tridiagonalize(size + 1, self.bordered, lead, self.diagonal, self.couplings, self.work)
        return isfinite(self.left + self.couplings[0] + self.diagonal[size])

    cdef void criterion(self, int64_t count, const double* weights, double* out) noexcept nogil:
        """At up to N_WEIGHTS weights. No pivot is below the least eigenvalue that can occur."""
        cdef int64_t i, k
        cdef double[N_WEIGHTS] change, least, pivot, product
        for k in range(count):
            change[k], least[k] = weights[k] - self.now, min(weights[k] / self.now, 1.0)
            pivot[k] = product[k] = 1
            out[k] = 0 if self.shares else -self.rank * log(weights[k] / self.now)
        for i in range(self.size, 0, -1):
            for k in range(count):
                pivot[k] = max(least[k], 1 + change[k] * (
                    self.diagonal[i] - change[k] * self.couplings[i] / pivot[k]
                ))
                product[k] *= pivot[k]
            for k in range(count if self.shares and i <= self.rank else 0):
                product[k] /= 1 + change[k] * self.shares[i - 1]
            for k in range(count if i % PIVOTS_PER_LOG == 1 else 0):
                out[k], product[k] = out[k] + log(product[k]), 1
        for k in range(count):
            out[k] += self.df * log(max(self.left - self.couplings[0] / pivot[k],
                                        1e-15 * self.squares + 1e-300))

    cdef double minimize(self, double unit, double* scores_out) noexcept nogil:
        """The best weight. The scores are those of the whole grid, from the heaviest down."""
        cdef double[N_WEIGHTS] weights, scores
        cdef double lowest, step = HALF_DECADE, ratio
        cdef int64_t k, best = 0
        for k in range(N_WEIGHTS):
            weights[k] = weights[k - 1] / HALF_DECADE if k else HEAVIEST * unit
        self.criterion(N_WEIGHTS, weights, scores_out)
        lowest = scores_out[0]
        for k in range(N_WEIGHTS):
            lowest = min(lowest, scores_out[k])
        while scores_out[best] > lowest + TIE:
            best += 1
        cdef double chosen = weights[best]
        for _ in range(2 if 0 < best < N_WEIGHTS - 1 else 0):
            ratio = pow(step, 2.0 / (N_FINER - 1))
            for k in range(N_FINER):
                weights[k] = weights[k - 1] * ratio if k else chosen / step
            self.criterion(N_FINER, weights, scores)
            chosen, step = vertex(weights, scores), ratio
        return chosen

    cdef double edf(self, double weight) noexcept nogil:
        """If this is the only penalty: the width, less w times the derivative of log|I + d M|."""
        cdef int64_t i
        cdef double change = weight - self.now, pivot = 1, growth = 0, total = 0, carried
        for i in range(self.size, 0, -1):
            carried = change * self.couplings[i] / pivot
            growth = self.diagonal[i] - carried * (2 - change * growth / pivot)
            pivot = 1 + change * (self.diagonal[i] - carried)
            total += growth / pivot
        return self.width - weight * total

    def search(self, sums not None, double unit, double present, shares=None):
        """The grid, its scores, the best weight and the score of `present`; None if singular.

        The information in `sums` includes the other penalties.
        """
        cdef Arena arena = Arena()
        cdef const double* given = arena.matrix(sums, self.width + 1, self.width + 1, "sums")
        cdef double best = 0, score = 0
        cdef bint regular
        scores = np.empty(N_WEIGHTS)
        cdef double[::1] out = scores
        self.shares = arena.vector(shares, self.rank, "shares")
        with nogil:
            regular = self.prepare(given, self.width + 1, unit)
            if regular:
                best = self.minimize(unit, &out[0])
                self.criterion(1, &present, &score)
        self.shares = NULL
        grid = HEAVIEST * unit / HALF_DECADE ** np.arange(N_WEIGHTS)
        return (grid, scores, best, score) if regular else None
