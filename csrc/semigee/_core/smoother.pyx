"""Exact local least squares in linear time, for polynomial kernels.

A polynomial kernel times a power of (t - t0) is a polynomial in t, so every local moment is a
combination of the window's plain power sums, which gain and lose a row at a time as the window
slides. The sums are rebuilt about a new centre each time the window has moved its own length,
or lost most of its weight, so powers stay below 2^6 and rounding errors do not pile up.
"""

import numpy as np

from libc.float cimport DBL_MIN
from libc.math cimport NAN, fabs, isnan
from libc.stdint cimport int64_t, uint8_t
from libc.string cimport memcpy, memset

from .arena cimport Arena, allow_interrupt, check_starts, require
from .kernel cimport (
    BIWEIGHT, EPANECHNIKOV, GAUSSIAN, THIN, TRIANGULAR_KERNEL, Kernel, kernel_weight, read_kernel,
)
from .linalg cimport add_scaled, cholesky, mirror, solve_lower, solve_upper
from .vector cimport LANES, padded, sg_window, vec

cdef enum:
    POWERS = 8
    # Points whose levels are found at once.
    BLOCK = 128


cdef struct Rows:
    # A row's channels are w x_a x_b for b >= a, then w x_a y_r.
    int64_t n, n_by, n_right, n_channels
    bint quartic
    const double* t
    const double* by
    const double* right
    const double* weights
    double* channels

cdef struct Window:
    int64_t low, high
    double* sums    # channels x POWERS


cdef inline void load_channels(const Rows* rows, int64_t j, double factor) noexcept nogil:
    cdef int64_t a, b, c = 0, q = rows.n_by, r = rows.n_right
    cdef const double* x = rows.by + j * q
    if rows.weights != NULL:
        factor *= rows.weights[j]
    for a in range(q):
        for b in range(a, q):
            rows.channels[c] = factor * x[a] * x[b]
            c += 1
    for a in range(q):
        for b in range(r):
            rows.channels[c] = factor * x[a] * rows.right[j * r + b]
            c += 1


cdef inline void add_row(const Rows* rows, int64_t j, double sign, double v,
                         double* sums) noexcept nogil:
    cdef int64_t c
    cdef double square = v * v
    if rows.by != NULL:
        load_channels(rows, j, sign)
        for c in range(rows.n_channels):
            add_powers(rows.channels[c], v, square, rows.quartic, sums + c * POWERS)
        return
    if rows.weights != NULL:
        sign *= rows.weights[j]
    add_powers(sign, v, square, rows.quartic, sums)
    for c in range(rows.n_right):
        add_powers(sign * rows.right[j * rows.n_right + c], v, square, rows.quartic,
                   sums + (c + 1) * POWERS)


cdef inline void add_powers(double value, double v, double square, bint quartic,
                            double* sums) noexcept nogil:
    cdef double odd = value * v
    sums[0] += value
    sums[1] += odd
    value, odd = value * square, odd * square
    sums[2] += value
    sums[3] += odd
    sums[4] += value * square
    if quartic:
        sums[5] += odd * square
        sums[6] += value * square * square


cdef inline void add_moments(Kernel kernel, int side, const double* sums, double shift,
                             double* moments, int64_t stride) noexcept nogil:
    """Adds the sums of K(u) u^k, for k = 0, 1, 2 and u = v - shift.

    The power sums move to u by Horner's triangle, written out to stay in registers.
    """
    cdef double s0 = sums[0], s1 = sums[1], s2 = sums[2], s3 = sums[3], s4 = sums[4]
    cdef double s5 = sums[5], s6 = sums[6], c = shift
    if kernel == BIWEIGHT:
        s1, s2, s3, s4, s5, s6 = (
            s1 - c * s0, s2 - c * s1, s3 - c * s2, s4 - c * s3, s5 - c * s4, s6 - c * s5
        )
        s2, s3, s4, s5, s6 = s2 - c * s1, s3 - c * s2, s4 - c * s3, s5 - c * s4, s6 - c * s5
        s3, s4, s5, s6 = s3 - c * s2, s4 - c * s3, s5 - c * s4, s6 - c * s5
        s4, s5, s6 = s4 - c * s3, s5 - c * s4, s6 - c * s5
        s5, s6 = s5 - c * s4, s6 - c * s5
        moments[0], moments[stride] = s0 - 2 * s2 + s4, s1 - 2 * s3 + s5
        moments[2 * stride] = s2 - 2 * s4 + s6 - c * s5
        return
    s1, s2, s3, s4 = s1 - c * s0, s2 - c * s1, s3 - c * s2, s4 - c * s3
    s2, s3, s4 = s2 - c * s1, s3 - c * s2, s4 - c * s3
    s3, s4 = s3 - c * s2, s4 - c * s3
    if kernel == EPANECHNIKOV:
        s0, s1, s2 = s0 - s2, s1 - s3, s2 - s4 + c * s3
    elif kernel == TRIANGULAR_KERNEL and side == 0:
        s0, s1, s2 = s0 + s1, s1 + s2, s2 + s3
    elif kernel == TRIANGULAR_KERNEL:
        s0, s1, s2 = (
            moments[0] + s0 - s1, moments[stride] + s1 - s2, moments[2 * stride] + s2 - s3
        )
    moments[0], moments[stride], moments[2 * stride] = s0, s1, s2


cdef inline int64_t n_groups(const Rows* rows) noexcept nogil:
    """The first lane of a pack has the weight."""
    return (rows.n_right + LANES - 2) // (LANES - 1)


cdef const double* new_packs(Arena arena, const Rows* rows) except NULL:
    cdef double* packs = arena.doubles(n_groups(rows) * rows.n, LANES)
    cdef double* pack
    cdef int64_t j, c, k
    with nogil:
        for k in range(n_groups(rows)):
            for j in range(rows.n):
                pack = packs + (k * rows.n + j) * LANES
                pack[0] = rows.weights[j] if rows.weights != NULL else 1
                for c in range(min(LANES - 1, rows.n_right - k * (LANES - 1))):
                    pack[1 + c] = pack[0] * rows.right[j * rows.n_right + k * (LANES - 1) + c]
    return packs


cdef class Smoother:
    """Local fits of each column of `right` on `by` (None: a constant), rows sorted by `t`.

    It has its own window, so that each thread needs one. `rescaled` gives another without a copy
    of the rows. Plain local lines under a smooth kernel take their responses in vector lanes.
    """

    cdef Arena arena
    cdef Rows rows
    cdef Kernel kernel
    cdef int degree, n_sides
    cdef double bandwidth, inverse_width, centre, peak
    cdef Window[2] windows
    cdef double* moments    # (2 degree + 1) x channels
    cdef double* sizes      # the unweighted sums of w x_a^2
    cdef double* normal
    cdef double* work
    cdef tuple given
    cdef const double* packs   # NULL, or for each group of responses a pack for each row
    cdef object packs_owner
    cdef sg_window* lane_windows
    cdef double* lines

    def __cinit__(self, t not None, by, right not None, weights, double bandwidth,
                  str kernel not None, int degree, Smoother other=None):
        cdef Rows* rows = &self.rows
        cdef int64_t q = 1 if by is None else by.shape[1]
        self.arena, self.kernel = Arena(), read_kernel(kernel)
        require(self.kernel != GAUSSIAN, "a polynomial kernel")
        require(0 <= degree <= 1 and bandwidth > 0, "degree 0 or 1 and a positive bandwidth")
        self.degree, self.bandwidth, self.inverse_width = degree, bandwidth, 1 / bandwidth
        rows.quartic = self.kernel == BIWEIGHT
        self.n_sides = 2 if self.kernel == TRIANGULAR_KERNEL else 1
        rows.n, rows.n_by, rows.n_right = len(t), q, right.shape[1]
        require(0 < q < 1 << 10 and rows.n_right > 0, "a regressor and a response")
        rows.n_channels = q * (q + 1) // 2 + q * rows.n_right
        rows.t = self.arena.vector(t, rows.n, "t")
        rows.by = self.arena.matrix(by, rows.n, q, "by")
        rows.right = self.arena.matrix(right, rows.n, rows.n_right, "right")
        rows.weights = self.arena.vector(weights, rows.n, "weights")
        rows.channels = self.arena.doubles(rows.n_channels)
        self.windows[0].sums = self.arena.doubles(rows.n_channels, POWERS)
        self.windows[1].sums = self.arena.doubles(rows.n_channels, POWERS)
        self.moments, self.sizes = self.arena.doubles(3, rows.n_channels), self.arena.doubles(q)
        self.normal, self.work = self.arena.doubles(2 * q, 2 * q), self.arena.doubles(2 * q)
        self.given = t, by, right, weights, kernel, degree
        if by is None and degree == 1 and self.n_sides == 1:
            self.lane_windows = <sg_window*> self.arena.allocate(n_groups(rows), sizeof(sg_window))
            self.lines = self.arena.doubles(BLOCK, LANES)
            require(other is None or other.given[2] is right, "the same rows")
            self.packs_owner = self.arena if other is None else other.packs_owner
            self.packs = new_packs(self.arena, rows) if other is None else other.packs

    def rescaled(self, double bandwidth):
        return Smoother(*self.given[:4], bandwidth, *self.given[4:], self)

    cdef void slide(self, double at) noexcept nogil:
        """Moves the window (for the triangle, its two halves) to `at`."""
        cdef const Rows* rows = &self.rows
        cdef double h = self.bandwidth, weight = 0
        cdef int side
        if fabs(at - self.centre) <= h:
            for side in range(self.n_sides):
                self.advance(side, at)
                weight += self.windows[side].sums[0]
            if weight >= 0.01 * self.peak:
                return
        self.centre, self.peak = at + 0.999 * h, 0
        cdef int64_t low = self.windows[0].low
        while low < rows.n and rows.t[low] - at < -h:
            low += 1
        for side in range(self.n_sides):
            memset(self.windows[side].sums, 0, rows.n_channels * POWERS * sizeof(double))
            self.windows[side].low = self.windows[side].high = low
            self.advance(side, at)
            low = self.windows[side].high

    cdef inline void advance(self, int side, double at) noexcept nogil:
        """Takes in the rows up to the side's upper edge, and drops those below its lower one."""
        cdef const Rows* rows = &self.rows
        cdef Window* w = &self.windows[side]
        cdef double h = self.bandwidth, inverse = self.inverse_width, centre = self.centre
        cdef double upper = h if side == self.n_sides - 1 else -DBL_MIN, lower = 0 if side else -h
        cdef int64_t j = w.high
        while j < rows.n and rows.t[j] - at <= upper:
            add_row(rows, j, 1, (rows.t[j] - centre) * inverse, w.sums)
            j += 1
        w.high, self.peak, j = j, max(self.peak, w.sums[0]), w.low
        while j < w.high and rows.t[j] - at < lower:
            add_row(rows, j, -1, (rows.t[j] - centre) * inverse, w.sums)
            j += 1
        w.low = j

    cdef void weigh(self, double at) noexcept nogil:
        """Turns the power sums into the moments of K(u) u^k."""
        cdef int64_t a, c, n = self.rows.n_channels, q = self.rows.n_by
        cdef double shift = (at - self.centre) * self.inverse_width
        cdef const double* sums
        cdef int side
        for side in range(self.n_sides):
            sums = self.windows[side].sums
            for c in range(n):
                add_moments(self.kernel, side, sums + c * POWERS, shift, self.moments + c, n)
            c = 0
            for a in range(q):
                self.sizes[a] = self.sizes[a] + sums[c * POWERS] if side else sums[c * POWERS]
                c += q - a

    cdef void leave_out(self, const int64_t* members, int64_t m, double at) noexcept nogil:
        cdef int64_t j, k, n = self.rows.n_channels
        cdef double u, weight
        for j in range(m):
            u = (self.rows.t[members[j]] - at) / self.bandwidth
            weight = -kernel_weight(self.kernel, u)
            if weight:
                load_channels(&self.rows, members[j], 1)
                for k in range(2 * self.degree + 1):
                    add_scaled(n, weight, self.rows.channels, self.moments + k * n)
                    weight *= u

    cdef bint solve(self, double* out) noexcept nogil:
        """Writes the local levels (regressors x responses), unless the window is too thin."""
        cdef int64_t a, b, i, j, r, c = 0, q = self.rows.n_by, n = self.rows.n_channels
        cdef int64_t d = q * (self.degree + 1), n_right = self.rows.n_right
        if d == 1:
            for r in range(n_right):
                out[r] = self.moments[1 + r] / self.moments[0]
            return self.moments[0] > max(THIN * max(self.sizes[0], 1e-4 * self.peak), 0.0)
        for a in range(q):
            for b in range(a, q):
                for i in range(self.degree + 1):
                    for j in range(self.degree + 1):
                        self.normal[(i * q + a) * d + j * q + b] = self.moments[(i + j) * n + c]
                        self.normal[(i * q + b) * d + j * q + a] = self.moments[(i + j) * n + c]
                c += 1
        if not cholesky(d, self.normal, d, 0, self.work):
            return False
        for i in range(d):
            if not self.normal[i * d + i] ** 2 > THIN * max(self.sizes[i % q], 1e-4 * self.peak):
                return False
        for r in range(n_right):
            for i in range(d):
                self.work[i] = self.moments[i // q * n + c + i % q * n_right + r]
            solve_lower(d, self.normal, d, self.work)
            solve_upper(d, self.normal, d, self.work)
            for a in range(q):
                out[a * n_right + r] = self.work[a]
        return True

    cdef void rewind(self) noexcept nogil:
        cdef int64_t k
        self.centre, self.windows[0].low = NAN, 0
        for k in range(n_groups(&self.rows) if self.packs else 0):
            self.lane_windows[k].centre, self.lane_windows[k].low = NAN, 0

    cdef void fit_block(self, int64_t n, const double* at, double* out) noexcept nogil:
        """The levels at the next points, at most BLOCK of them."""
        cdef const Rows* rows = &self.rows
        cdef int64_t c, g, k, count, size = rows.n_by * rows.n_right
        cdef int power = 2 if self.kernel == BIWEIGHT else self.kernel == EPANECHNIKOV
        for k in range(n_groups(rows) if self.packs else 0):
            vec.local_lines(n, at, rows.n, rows.t, self.packs + k * rows.n * LANES, self.bandwidth,
                            power, THIN, self.lane_windows + k, self.lines)
            count = min(LANES - 1, size - k * (LANES - 1))
            for g in range(n):
                for c in range(LANES - 1):
                    if c < count:
                        out[g * size + k * (LANES - 1) + c] = self.lines[g * LANES + 1 + c]
        for g in range(0 if self.packs else n):
            if g and at[g] == at[g - 1]:
                memcpy(out + g * size, out + (g - 1) * size, size * sizeof(double))
                continue
            self.slide(at[g])
            self.weigh(at[g])
            self.solve_or_mark(out + g * size)

    cdef inline void solve_or_mark(self, double* out) noexcept nogil:
        cdef int64_t c
        for c in range(0 if self.solve(out) else self.rows.n_by * self.rows.n_right):
            out[c] = NAN

    def profiled_products(self, const double[::1] at not None, const double[:, ::1] by not None,
                          const double[:, ::1] right not None, const double[::1] root not None,
                          const uint8_t[::1] sets not None, double[:, ::1] profiled not None):
        """The cross-products of `root` times (`right` less its local fit), at sorted points, for
        those whose set is 0 and those whose set is 1. Others do not count.

        `profiled` has those values from an earlier call, which stay where a window is thin.
        """
        cdef int64_t a, c, g, j, count, n = at.shape[0], q = self.rows.n_by, r = self.rows.n_right
        cdef int64_t ld = padded(r)
        cdef int64_t[3] filled
        cdef Arena arena = Arena()
        cdef double* levels = arena.doubles(BLOCK, q * r)
        cdef double* tiles = arena.doubles(3 * BLOCK, ld)
        cdef double* row
        cdef double* kept
        cdef double value, spent = 0
        require(by.shape[0] == right.shape[0] == profiled.shape[0] == n, "values at each point")
        require(root.shape[0] == sets.shape[0] == n, "a weight and a set for each point")
        require(by.shape[1] == q and right.shape[1] == profiled.shape[1] == r, "whole rows")
        result = np.zeros((2, ld, ld))
        cdef double[:, :, ::1] out = result
        with nogil:
            self.rewind()
            for j in range((n + BLOCK - 1) // BLOCK):
                count, filled[0], filled[1], filled[2] = min(BLOCK, n - j * BLOCK), 0, 0, 0
                allow_interrupt(&spent, 50.0 * BLOCK * self.rows.n_channels)
                self.fit_block(count, &at[j * BLOCK], levels)
                for g in range(j * BLOCK, j * BLOCK + count):
                    a, kept = min(sets[g], 2), &profiled[g, 0]
                    row, filled[a] = tiles + (a * BLOCK + filled[a]) * ld, filled[a] + 1
                    if isnan(levels[g % BLOCK * q * r]):
                        memcpy(row, kept, r * sizeof(double))
                        continue
                    for c in range(r):
                        value = right[g, c] - by[g, 0] * levels[g % BLOCK * q * r + c]
                        for a in range(1, q):
                            value -= by[g, a] * levels[(g % BLOCK * q + a) * r + c]
                        row[c] = kept[c] = value * root[g]
                for a in range(2):
                    vec.cross(filled[a], tiles + a * BLOCK * ld, ld, tiles + a * BLOCK * ld, ld,
                              True, &out[a, 0, 0])
            for a in range(2):
                mirror(r, &out[a, 0, 0], ld)
        return result[:, :r, :r]

    def levels(self, const double[::1] at not None, tuple clusters=None):
        """The local levels at sorted points (points x regressors x responses); NaN if too thin.

        With `clusters` = (each point's cluster, starts, the clusters' rows), the fit at a point
        leaves that cluster out.
        """
        cdef int64_t g, c, size, n = at.shape[0]
        cdef Arena arena = Arena()
        cdef const int64_t* cluster = NULL
        cdef const int64_t* members = NULL
        cdef const int64_t[::1] starts = np.zeros(1, dtype=np.int64)
        if clusters is not None:
            require(self.rows.by != NULL and clusters[1] is not None, "regressors and starts")
            starts = clusters[1]
            check_starts(starts)
            cluster = arena.index(clusters[0], n, starts.shape[0] - 1, "clusters")
            members = arena.index(clusters[2], starts[starts.shape[0] - 1], self.rows.n, "members")
        result = np.empty((n, self.rows.n_by, self.rows.n_right))
        cdef double[:, :, ::1] out = result
        cdef bint ordered = True
        cdef double spent = 0
        with nogil:
            self.rewind()
            for g in range(1, n):
                ordered &= at[g] >= at[g - 1]
            for g in range((n + BLOCK - 1) // BLOCK if cluster == NULL else 0):
                allow_interrupt(&spent, 50.0 * BLOCK * self.rows.n_channels)
                self.fit_block(min(BLOCK, n - g * BLOCK), &at[g * BLOCK], &out[g * BLOCK, 0, 0])
            for g in range(0 if cluster == NULL else n):
                c, size = cluster[g], starts[cluster[g] + 1] - starts[cluster[g]]
                allow_interrupt(&spent, (50.0 + 4 * size) * self.rows.n_channels)
                self.slide(at[g])
                self.weigh(at[g])
                self.leave_out(members + starts[c], size, at[g])
                self.solve_or_mark(&out[g, 0, 0])
        require(ordered, "sorted points")
        return result
