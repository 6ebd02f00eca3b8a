"""The rows within a kernel's window, and their sums for local.pyx, whose notation this has."""

import numpy as np

from libc.math cimport sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from .arena cimport Arena, require
from .family cimport pearson_rows, slope_growth, variance_growth
from .kernel cimport EPANECHNIKOV, Kernel, kernel_weight, reach
from .linalg cimport add_scaled, dot, mirror
from .local cimport LocalEquations
from .vector cimport vec
from .whiten cimport Whitener, Whitening, whiten, whiten_transposed, whiten_work

cdef enum:
    # Rows at a time, so that their arrays stay in the first-level cache.
    BLOCK = 384


cdef inline double sd_growth(LocalEquations self, int64_t j, double mean) noexcept nogil:
    """The derivative of the log sd of the window's row j, in its eta."""
    return 0.5 * variance_growth(&self.family, mean) * self.slope[j] / self.precision[j]


cdef void weigh_inside(Kernel kernel, int64_t n, const double* t, double at, double width,
                       double* u_out, double* out) noexcept nogil:
    """The usual kernel has a loop of its own, which is compiled to vectors."""
    cdef int64_t j
    cdef double u, inverse = 1 / width
    for j in range(n if kernel == EPANECHNIKOV else 0):
        u = (t[j] - at) * inverse
        u_out[j], out[j] = u, 1 - u * u
    for j in range(0 if kernel == EPANECHNIKOV else n):
        u_out[j] = (t[j] - at) / width
        out[j] = kernel_weight(kernel, u_out[j])


cdef class IndependentEquations(LocalEquations):
    """The rows come sorted by t. A window is then one run of them, and is held by columns."""

    cdef int64_t first
    cdef bint is_constant      # whether the only regressor is 1
    cdef bint is_line          # and its fit a line
    cdef const double* regressors
    cdef const double** design
    cdef double* sloped        # the second half of the design
    cdef double* kernel_weights
    cdef double* instrument    # B = instrument T
    cdef double* sensitivity   # times T, minus the derivative of the equations in a row's eta
    cdef double* eta
    cdef double* mean

    def __cinit__(self, whitener, tuple family, t, by, *rest):
        cdef Arena arena = self.arena
        cdef int64_t j, n = self.n_rows
        cdef bint in_order = True
        for j in range(n):
            in_order &= self.order[j] == j
        require(in_order, "sorted rows")
        self.canonical = family[:2] in (
            ("identity", "constant"), ("logit", "binomial"), ("log", "poisson")
        )
        self.regressors = arena.matrix(np.ascontiguousarray(by.T), self.n_by, n, "by")
        self.is_constant = self.n_by == 1 and (by == 1).all()
        self.is_line = self.is_constant and self.size == 2
        self.design = <const double**> arena.allocate(self.size, sizeof(double*))
        self.sloped, self.kernel_weights = arena.doubles(self.n_by, n), arena.doubles(n)
        self.instrument, self.sensitivity = arena.doubles(n), arena.doubles(n)
        self.eta, self.mean = arena.doubles(BLOCK), arena.doubles(BLOCK)

    cdef void gather(self, double at, double width) noexcept nogil:
        """Without the rows of no weight at its ends, whose means may be impossible."""
        cdef int64_t c, q = self.n_by
        cdef int64_t low = self.first_past(at, -width * reach(self.kernel), False)
        cdef int64_t high = self.first_past(at, width * reach(self.kernel), True)
        while low < high and not kernel_weight(self.kernel, (self.t[low] - at) / width):
            low += 1
        while low < high and not kernel_weight(self.kernel, (self.t[high - 1] - at) / width):
            high -= 1
        self.first, self.n, self.rows = low, high - low, self.order + low
        cdef double* u = self.sloped if self.is_constant else self.sensitivity
        weigh_inside(self.kernel, high - low, self.t + low, at, width, u, self.kernel_weights)
        for c in range(q):
            self.design[c] = self.regressors + c * self.n_rows + low
        for c in range(self.size - q):
            if not self.is_constant:
                vec.times(self.n, self.design[c], u, self.sloped + c * self.n_rows)
            self.design[q + c] = self.sloped + c * self.n_rows

    cdef inline void add_columns(self, int64_t first, int64_t n, const double* a, const double* b,
                                 double* out) noexcept nogil:
        """Adds T' (a b), for a block of the window's rows."""
        cdef int64_t c
        cdef double[3] moments
        if self.is_line:
            vec.line_moments(n, a, b, self.sloped + first, moments)
            add_scaled(2, 1, moments, out)
        for c in range(0 if self.is_line else self.size):
            out[c] += vec.triple(n, a, b, self.design[c] + first)

    cdef inline void add_cross(self, int64_t first, int64_t n, const double* w) noexcept nogil:
        cdef int64_t a, b
        cdef double[3] moments
        if self.is_line:
            vec.line_moments(n, w + first, self.regressors, self.sloped + first, moments)
            add_scaled(2, 1, moments, self.cross)
            self.cross[self.ld + 1] += moments[2]
            return
        for a in range(self.size):
            for b in range(a, self.size):
                self.cross[a * self.ld + b] += vec.triple(n, w + first, self.design[a] + first,
                                                          self.design[b] + first)

    cdef void add_weighted_design(self) noexcept nogil:
        cdef int64_t k
        for k in range((self.n + BLOCK - 1) // BLOCK):
            self.add_cross(k * BLOCK, min(BLOCK, self.n - k * BLOCK), self.kernel_weights)

    cdef void add_equations(self, const double* alpha, bint observed) noexcept nogil:
        cdef int64_t c, j, n, row, at = 0
        while at < self.n:
            n, row = min(BLOCK, self.n - at), self.first + at
            memcpy(self.eta, self.known + row, n * sizeof(double))
            for c in range(self.size):
                vec.add_multiple(n, alpha[c], self.design[c] + at, self.eta)
            pearson_rows(&self.family, n, self.eta, self.y + row,
                         self.weights + row if self.weights != NULL else NULL, self.mean,
                         self.slope + at, self.precision + at, self.residual + at)
            vec.times(n, self.kernel_weights + at, self.slope + at, self.instrument + at)
            vec.times(n, self.instrument + at, self.slope + at, self.sensitivity + at)
            for j in range(at, at + n if observed and not self.canonical else at):
                if self.slope[j]:
                    self.sensitivity[j] += self.instrument[j] * self.residual[j] * (
                        2 * sd_growth(self, j, self.mean[j - at])
                        - slope_growth(self.family.link, self.eta[j - at], self.mean[j - at])
                    )
            self.add_columns(at, n, self.instrument + at, self.residual + at, self.vector)
            self.add_cross(at, n, self.sensitivity)
            at += n
        mirror(self.size, self.cross, self.ld)

    cdef void pull(self, const double* z, int64_t count, double* out) noexcept nogil:
        cdef int64_t k, at = 0
        memset(out, 0, count * self.ld * sizeof(double))
        while at < self.n:
            for k in range(count):
                self.add_columns(at, min(BLOCK, self.n - at), self.sensitivity + at,
                                 z + k * self.n_rows + self.first + at, out + k * self.ld)
            at += BLOCK

    cdef void row_effect(self, int64_t j, double* out) noexcept nogil:
        cdef int64_t c, i, d = self.size
        for i in range(d):
            out[i] = 0
            for c in range(d):
                out[i] += self.inverse[i * d + c] * self.design[c][j] * self.instrument[j]

    cdef void add_loads(self, const double* loads, int64_t k, double* out) noexcept nogil:
        cdef int64_t c, i, n, at = 0, d = self.size
        while at < self.n:
            n = min(BLOCK, self.n - at)
            for i in range(self.n_by):
                memset(self.eta, 0, n * sizeof(double))
                for c in range(d):
                    vec.add_multiple(n, self.inverse[i * d + c], self.design[c] + at, self.eta)
                vec.times(n, self.eta, self.instrument + at, self.mean)
                vec.times(n, self.mean, self.precision + at, self.eta)
                for c in range(k):
                    vec.add_multiple(n, loads[i * k + c], self.eta,
                                     out + c * self.n_rows + self.first + at)
            at += n


cdef class CorrelatedEquations(LocalEquations):
    """The rows come in cluster order. A window has every cluster that it touches, by rows."""

    cdef Whitening whitening
    cdef bint symmetric
    cdef int64_t n_touched
    cdef int64_t* gathered
    cdef int64_t* touched
    cdef int64_t* seen
    cdef double* design
    cdef double* instruments   # with inverse(R) (r e) in column `size`
    cdef double* sensitivity   # minus the derivative of the equations in each row's eta
    cdef double* left
    cdef double* right
    cdef double* window_y
    cdef double* window_weights
    cdef double* window_known
    cdef double* eta
    cdef double* mean
    cdef double* factor
    cdef double* work

    def __cinit__(self, Whitener whitener, family, t, by, y, weights, known, order, clusters,
                  kernel, degree, bint symmetric):
        cdef Arena arena = self.arena
        cdef int64_t n = self.n_rows
        arena.views.append(whitener)
        self.whitening, self.symmetric = whitener.w, symmetric
        self.rows = self.gathered = arena.indices(n)
        self.touched, self.seen = arena.indices(n), arena.indices(self.n_clusters)
        self.design, self.instruments = arena.doubles(n, self.ld), arena.doubles(n, self.ld)
        self.sensitivity, self.factor = arena.doubles(n, self.ld), arena.doubles(n)
        self.left, self.right, self.eta = arena.doubles(n), arena.doubles(n), arena.doubles(n)
        self.window_y, self.window_weights = arena.doubles(n), arena.doubles(n)
        self.window_known, self.mean = arena.doubles(n), arena.doubles(n)
        self.work = arena.doubles(whiten_work(&whitener.w, whitener.w.max_size, self.ld))

    cdef void gather(self, double at, double width) noexcept nogil:
        cdef int64_t i, j, c, row, q = self.n_by, n = 0
        cdef double u, weight
        cdef double* design
        self.n_touched = 0
        for j in range(self.first_past(at, -width * reach(self.kernel), False),
                       self.first_past(at, width * reach(self.kernel), True)):
            i = self.cluster[self.order[j]]
            if not self.seen[i]:
                self.seen[i], self.touched[self.n_touched] = True, i
                self.n_touched += 1
                for row in range(self.whitening.starts[i], self.whitening.starts[i + 1]):
                    self.gathered[n] = row
                    n += 1
        for j in range(self.n_touched):
            self.seen[self.touched[j]] = False
        self.n = n
        for j in range(n):
            row, design = self.rows[j], self.design + j * self.ld
            u = (self.t[row] - at) / width
            weight = kernel_weight(self.kernel, u)
            self.left[j], self.right[j] = 1, weight
            if self.symmetric:
                self.left[j] = self.right[j] = sqrt(weight)
            for c in range(q):
                design[c] = self.by[row * q + c]
            for c in range(q, self.size):
                design[c] = design[c - q] * u
            self.window_y[j], self.window_known[j] = self.y[row], self.known[row]
            self.window_weights[j] = self.weights[row] if self.weights != NULL else 1

    cdef void add_weighted_design(self) noexcept nogil:
        memcpy(self.instruments, self.design, self.n * self.ld * sizeof(double))
        vec.scale_rows(self.n, self.right, self.instruments, self.ld)
        vec.cross(self.n, self.instruments, self.ld, self.design, self.ld, True, self.cross)

    cdef void instrument(self, const double* alpha) noexcept nogil:
        """Fills `instruments`, as yet without the right-hand kernel weight."""
        cdef int64_t i, j, at = 0, n = self.n, d = self.size, ld = self.ld
        cdef double* b = self.instruments
        memcpy(self.vector + ld, alpha, d * sizeof(double))
        vec.dots(n, self.design, ld, self.vector + ld, self.eta)
        add_scaled(n, 1, self.window_known, self.eta)
        pearson_rows(&self.family, n, self.eta, self.window_y,
                     self.window_weights if self.weights != NULL else NULL, self.mean, self.slope,
                     self.precision, self.residual)
        # A row without weight may have an impossible mean, which must not reach the sums.
        for j in range(n):
            if self.right[j] == 0:
                self.residual[j] = 0
                self.slope[j] = self.slope[j] if self.left[j] else 0
            self.factor[j] = self.slope[j] * self.left[j]
        memcpy(b, self.design, n * ld * sizeof(double))
        vec.scale_rows(n, self.factor, b, ld)
        for j in range(n):
            b[j * ld + d] = self.residual[j] * self.right[j]
        for j in range(self.n_touched):
            i = self.touched[j]
            whiten(&self.whitening, i, b + at * ld, ld, self.work)
            whiten_transposed(&self.whitening, i, b + at * ld, ld, self.work)
            at += self.whitening.starts[i + 1] - self.whitening.starts[i]

    cdef void add_equations(self, const double* alpha, bint observed) noexcept nogil:
        cdef int64_t j, n = self.n, d = self.size, ld = self.ld
        cdef double growth
        cdef double* b = self.instruments
        self.instrument(alpha)
        memcpy(self.factor, self.slope, n * sizeof(double))
        for j in range(n if observed else 0):
            # `eta` is spent, and now takes the derivative of the left-hand factor.
            growth = 0
            if self.slope[j]:
                growth = sd_growth(self, j, self.mean[j])
                self.factor[j] += growth * self.residual[j]
                growth -= slope_growth(self.family.link, self.eta[j], self.mean[j])
            self.eta[j] = growth * self.left[j] * self.slope[j] * b[j * ld + d]
        vec.scale_rows(n, self.right, b, ld)
        memcpy(self.sensitivity, b, n * ld * sizeof(double))
        vec.scale_rows(n, self.factor, self.sensitivity, ld)
        for j in range(n if observed else 0):
            add_scaled(d, self.eta[j], self.design + j * ld, self.sensitivity + j * ld)
        vec.combine(n, self.residual, 1, b, ld, self.work)
        add_scaled(d, 1, self.work, self.vector)
        vec.cross(n, self.sensitivity, ld, self.design, ld, False, self.cross)

    cdef void pull(self, const double* z, int64_t count, double* out) noexcept nogil:
        cdef int64_t j, k
        for k in range(count):
            for j in range(self.n):
                self.factor[j] = z[k * self.n_rows + self.rows[j]]
            vec.combine(self.n, self.factor, 1, self.sensitivity, self.ld, out + k * self.ld)

    cdef void row_effect(self, int64_t j, double* out) noexcept nogil:
        cdef int64_t i, d = self.size
        for i in range(d):
            out[i] = dot(d, self.inverse + i * d, self.instruments + j * self.ld)

    cdef void add_loads(self, const double* loads, int64_t k, double* out) noexcept nogil:
        cdef int64_t c, i, j
        for j in range(self.n):
            if self.right[j] > 0:
                self.row_effect(j, self.work)
                for i in range(self.n_by):
                    for c in range(k):
                        out[c * self.n_rows + self.rows[j]] += (
                            self.work[i] * self.precision[j] * loads[i * k + c]
                        )
