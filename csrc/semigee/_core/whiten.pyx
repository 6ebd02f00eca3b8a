"""Multiplies a cluster's rows by W, where W'W is the inverse of its working correlation."""

import numpy as np

from libc.float cimport DBL_MAX
from libc.math cimport NAN, exp, expm1, log, sqrt
from libc.string cimport memcpy, memset

from .arena cimport check_starts, require
from .linalg cimport add_scaled
from .subgroups cimport whiten_subgroups
from .vector cimport padded, vec

cdef enum:
    # Clusters that are whitened side by side.
    TOGETHER = 32

LEAST_VARIANCE = 1e-14


cdef inline void decayed(double exponent, double* kept, double* renewed) noexcept nogil:
    """phi = exp(-exponent) and 1 - phi^2, without cancellation at short gaps."""
    cdef double lost
    if exponent < 0.01:
        lost = -expm1(-exponent)
        kept[0], renewed[0] = 1 - lost, lost * (2 - lost)
    else:
        kept[0] = exp(-exponent)
        renewed[0] = 1 - kept[0] * kept[0]


cdef void autoregressive_gains(const Whitening* w, int64_t first, int64_t m, double* diagonal,
                               double* below) noexcept nogil:
    cdef int64_t j
    cdef double gap, phi, renewed, last_gap = -1, on = 0, under = 0
    diagonal[0] = 1
    for j in range(1, m):
        gap = gap_before(w, first + j)
        if gap != last_gap:
            last_gap = gap
            decayed(w.decay * gap, &phi, &renewed)
            on = 1 / sqrt(renewed)
            under = phi * on if w.alternating and is_odd_gap(w, gap) else -phi * on
        diagonal[j], below[j] = on, under


cdef void kalman_gains(const Whitening* w, int64_t first, int64_t count,
                       double* out) noexcept nogil:
    """The filter for a random level plus a decaying state, seen through noise.

    Fills four vectors with an entry for each row of these clusters: 1 / sd of the innovation, the
    decay of the state since the row before, and the gains of the level and of the state.
    """
    cdef const int64_t* starts = w.starts + first
    cdef int64_t i, j, turn = 0, longest = 1, n = starts[count] - starts[0]
    cdef double[TOGETHER] levels, states, shared
    cdef double level, state, both, x, total, to_level, to_state, decay = min(w.decay, DBL_MAX)
    cdef double* kept = out + n
    cdef double* renewed = out + 2 * n
    kept[0] = 0
    for j in range(1, n):
        kept[j] = -decay * max(gap_before(w, starts[0] + j), 0.0)
    memcpy(renewed, kept, n * sizeof(double))
    vec.exp(n, kept)
    for j in range(n):
        # At short gaps 1 - phi^2 would cancel, and its series serves.
        x = 2 * max(renewed[j], -0.01)
        x = -x * (1 + x * (1. / 2 + x * (1. / 6 + x * (1. / 24 + x * (1. / 120 + x * (
            1. / 720 + x * (1. / 5040)
        ))))))
        renewed[j] = x if renewed[j] > -0.01 else 1 - kept[j] * kept[j]
    for i in range(count):
        levels[i], states[i], shared[i] = w.intercept, 0, 0
        kept[starts[i] - starts[0]], renewed[starts[i] - starts[0]] = 0, 1
        longest = max(longest, starts[i + 1] - starts[i])
    # Each row waits on the one before, so the clusters take turns.
    for turn in range(longest):
        for i in range(count):
            j = starts[i] + turn
            if j >= starts[i + 1]:
                continue
            j -= starts[0]
            level, both = levels[i], shared[i] * kept[j]
            state = kept[j] * kept[j] * states[i] + w.serial * renewed[j]
            total = level + 2 * both + state + w.noise
            total = 1 / total if total > LEAST_VARIANCE else NAN
            to_level, to_state = level + both, both + state
            out[j], out[2 * n + j], out[3 * n + j] = total, to_level * total, to_state * total
            levels[i] = level - to_level * to_level * total
            shared[i] = both - to_level * to_state * total
            states[i] = state - to_state * to_state * total
    for j in range(n):
        out[j] = sqrt(out[j])


cdef void whiten_run(const Whitening* w, int64_t first, int64_t last, double* a, int64_t ld,
                     double* work) noexcept nogil:
    """a = W a, for a tile of whole clusters. `work` is sized by all their rows."""
    cdef int64_t count
    while first < last and w.kind != INDEPENDENT:
        count = min(last - first, TOGETHER)
        if w.kind == EXCHANGEABLE:
            # The symmetric root, so that the result does not depend on the order of the rows.
            vec.exchange_runs(count, w.starts + first, w.rho, a, ld)
        elif w.kind == KALMAN:
            kalman_gains(w, first, count, work)
            vec.kalman_runs(count, w.starts + first, work,
                            w.starts[first + count] - w.starts[first], a, ld)
        else:
            count = 1
            whiten(w, first, a, ld, work)
        a += (w.starts[first + count] - w.starts[first]) * ld
        first += count


cdef void kalman_transposed(int64_t m, const double* gains, double* a, int64_t ld) noexcept nogil:
    cdef int64_t c, j
    cdef double value, level, state
    for c in range(ld):
        level = state = 0
        for j in range(m - 1, -1, -1):
            value = a[j * ld + c] * gains[j] + gains[2 * m + j] * level + gains[3 * m + j] * state
            a[j * ld + c] = value
            level -= value
            state = (state - value) * gains[m + j]


cdef void whiten(const Whitening* w, int64_t cluster, double* a, int64_t ld,
                 double* work) noexcept nogil:
    """a = W a, for the tile of one cluster."""
    cdef int64_t size, first = w.starts[cluster], m = w.starts[cluster + 1] - first
    cdef const double* packed
    if w.kind == EXCHANGEABLE or w.kind == KALMAN:
        whiten_run(w, cluster, cluster + 1, a, ld, work)
    elif w.kind == AUTOREGRESSIVE:
        autoregressive_gains(w, first, m, work, work + m)
        vec.bidiagonal(m, work, work + m, a, ld)
    elif w.kind == SUBGROUPS:
        whiten_subgroups(m, w.members + first, w.noise, w.n_periods,
                         w.packed + w.offsets[cluster], False, a, ld, work)
    elif w.kind == TRIANGULAR:
        size, packed = w.block or m, w.packed + w.offsets[cluster]
        for _ in range(m // size):
            vec.lower_times(size, packed, a, ld)
            a, packed = a + size * ld, packed + size * (size + 1) // 2


cdef void whiten_transposed(const Whitening* w, int64_t cluster, double* a, int64_t ld,
                            double* work) noexcept nogil:
    """a = W'a, for the tile of one cluster."""
    cdef int64_t j, k, size, first = w.starts[cluster], m = w.starts[cluster + 1] - first
    cdef const double* packed
    if w.kind == EXCHANGEABLE:
        whiten(w, cluster, a, ld, work)
    elif w.kind == AUTOREGRESSIVE:
        autoregressive_gains(w, first, m, work, work + m)
        for j in range(1, m):
            add_scaled(ld, work[m + j], a + j * ld, a + (j - 1) * ld)
            vec.scale_rows(1, work + j, a + j * ld, ld)
    elif w.kind == KALMAN:
        kalman_gains(w, cluster, 1, work)
        kalman_transposed(m, work, a, ld)
    elif w.kind == SUBGROUPS:
        whiten_subgroups(m, w.members + first, w.noise, w.n_periods,
                         w.packed + w.offsets[cluster], True, a, ld, work)
    elif w.kind == TRIANGULAR:
        size, packed = w.block or m, w.packed + w.offsets[cluster]
        for _ in range(m // size):
            for k in range(size):
                for j in range(k, size):
                    work[j] = packed[j * (j + 1) // 2 + k]
                vec.combine(size - k, work + k, 1, a + k * ld, ld, a + k * ld)
            a, packed = a + size * ld, packed + size * (size + 1) // 2


cdef double log_determinant(const Whitening* w, int64_t cluster, double* work) noexcept nogil:
    """Of the correlation matrix, from the gains that `whiten` has just left in `work`."""
    cdef int64_t j, m = w.starts[cluster + 1] - w.starts[cluster]
    cdef int64_t k, size = w.block or m
    cdef double product = 1, total = 0
    if w.kind == INDEPENDENT:
        return 0
    if w.kind == SUBGROUPS:
        return w.packed[w.offsets[cluster] + w.n_periods * w.n_periods]
    if w.kind == EXCHANGEABLE:
        return (m - 1) * log(1 - w.rho) + log(1 + (m - 1) * w.rho)
    for j in range(m):
        if w.kind == TRIANGULAR:
            k = j % size
            product *= w.packed[w.offsets[cluster] + (j - k) * (size + 1) // 2 + k * (k + 3) // 2]
        else:
            product *= work[j]
        if not 1e-100 < product < 1e100:
            total += log(product)
            product = 1
    return -2 * (total + log(product))


cdef class Whitener:
    """A working correlation on a set of clusters: independence, until a method sets another."""

    def __cinit__(self, const int64_t[::1] starts not None):
        self.arena = Arena()
        self.arena.views.append(starts)
        self.w.max_size = check_starts(starts)
        self.w.starts = &starts[0]
        self.w.n_clusters = starts.shape[0] - 1
        self.w.n_rows = starts[self.w.n_clusters]

    cdef int use_times(self, time) except -1:
        self.w.time = self.arena.vector(time, self.w.n_rows, "time")
        return 0

    def exchangeable(self, double rho):
        self.w.kind, self.w.rho = EXCHANGEABLE, rho
        return self

    def autoregressive(self, time, double decay, double step, bint alternating):
        self.use_times(time)
        self.w.kind, self.w.decay = AUTOREGRESSIVE, decay
        self.w.step, self.w.alternating = step, alternating
        return self

    def kalman(self, time, double noise, double intercept, double serial, double decay):
        self.use_times(time)
        self.w.kind, self.w.decay = KALMAN, decay
        self.w.noise, self.w.intercept, self.w.serial = noise, intercept, serial
        return self

    def triangular(self, offsets, packed, int64_t block=0):
        """Each cluster's W given outright; clusters with one pattern share an offset."""
        cdef int64_t i, m, size = len(packed)
        cdef bint inside = True
        require(self.w.max_size < 1 << 30, "clusters small enough for a dense matrix")
        cdef const int64_t* at = self.arena.index(offsets, self.w.n_clusters, size, "offsets")
        for i in range(self.w.n_clusters):
            m = self.w.starts[i + 1] - self.w.starts[i]
            inside &= 0 <= block <= m and m % (block or m) == 0
            inside &= at[i] + m * ((block or m) + 1) // 2 <= size
        require(inside, "a whole triangle for each cluster")
        self.w.packed = self.arena.vector(packed, size, "packed")
        self.w.kind, self.w.offsets, self.w.block = TRIANGULAR, at, block
        return self

    def subgroups(self, members not None, double noise, int64_t n_periods, packed not None):
        """A `Member` for each row, and for each cluster its C and then its log determinant."""
        cdef int64_t i, j, size = n_periods * n_periods + 1
        cdef int64_t* offsets = self.arena.indices(self.w.n_clusters)
        cdef const Member* rows = <const Member*> self.arena.matrix(
            members, self.w.n_rows, sizeof(Member) // sizeof(double), "members"
        )
        cdef bint inside = 0 < n_periods < 1 << 15
        for i in range(self.w.n_clusters):
            offsets[i] = i * size
            for j in range(self.w.starts[i], self.w.starts[i + 1]):
                inside &= 0 <= rows[j].subgroup < self.w.starts[i + 1] - self.w.starts[i]
                inside &= 0 <= rows[j].period < n_periods
        require(inside, "subgroups and periods that are numbered within each cluster")
        self.w.packed = self.arena.matrix(packed, self.w.n_clusters, size, "packed")
        self.w.kind, self.w.offsets, self.w.members = SUBGROUPS, offsets, rows
        self.w.noise, self.w.n_periods = noise, n_periods
        return self

    def apply(self, const double[:, ::1] values not None, bint inverse=False):
        """W times the columns, or with `inverse` W'W times them."""
        cdef int64_t i, j, c, first, m, width = values.shape[1], ld = padded(width)
        require(values.shape[0] == self.w.n_rows, "one row of values for each row")
        cdef Arena arena = Arena()
        cdef double* a = arena.doubles(self.w.max_size, ld)
        cdef double* work = arena.doubles(whiten_work(&self.w, self.w.max_size, ld))
        result = np.empty((self.w.n_rows, width))
        cdef double[:, ::1] out = result
        with nogil:
            for i in range(self.w.n_clusters):
                first = self.w.starts[i]
                m = self.w.starts[i + 1] - first
                for j in range(m):
                    for c in range(width):
                        a[j * ld + c] = values[first + j, c]
                whiten(&self.w, i, a, ld, work)
                if inverse:
                    whiten_transposed(&self.w, i, a, ld, work)
                for j in range(m):
                    for c in range(width):
                        out[first + j, c] = a[j * ld + c]
        return result

    def likelihood(self, const double[::1] residuals not None):
        """The sums over clusters of log det R and of r' inverse(R) r."""
        cdef int64_t i, j, first, m
        cdef double determinant = 0, squares = 0
        require(residuals.shape[0] == self.w.n_rows, "one residual for each row")
        cdef Arena arena = Arena()
        cdef double* a = arena.doubles(self.w.max_size, 4)
        cdef double* work = arena.doubles(whiten_work(&self.w, self.w.max_size, 4))
        with nogil:
            for i in range(self.w.n_clusters):
                first = self.w.starts[i]
                m = self.w.starts[i + 1] - first
                for j in range(m):
                    a[4 * j] = residuals[first + j]
                whiten(&self.w, i, a, 4, work)
                determinant += log_determinant(&self.w, i, work)
                for j in range(m):
                    squares += a[4 * j] * a[4 * j]
        return determinant, squares

    def condition(self, const double[::1] residuals not None, clusters,
                  const double[::1] correlations not None):
        """c' inverse(R) r and c' inverse(R) c, for new rows that belong to `clusters`.

        `correlations` holds each new row's c, its correlation with that cluster's rows, end to end.
        """
        cdef int64_t i, j, m, first, used = 0, n = len(clusters)
        cdef Arena arena = Arena()
        cdef const int64_t* cluster = arena.index(clusters, n, self.w.n_clusters, "clusters")
        for i in range(n):
            used += self.w.starts[cluster[i] + 1] - self.w.starts[cluster[i]]
        require(residuals.shape[0] == self.w.n_rows, "one residual for each row")
        require(correlations.shape[0] == used, "one correlation for each pair")
        cdef double* a = arena.doubles(self.w.max_size, 4)
        cdef double* work = arena.doubles(whiten_work(&self.w, self.w.max_size, 4))
        result = np.zeros((2, n))
        cdef double[:, ::1] out = result
        used = 0
        with nogil:
            for i in range(n):
                first = self.w.starts[cluster[i]]
                m = self.w.starts[cluster[i] + 1] - first
                memset(a, 0, 4 * m * sizeof(double))
                for j in range(m):
                    a[4 * j], a[4 * j + 1] = correlations[used + j], residuals[first + j]
                used += m
                whiten(&self.w, cluster[i], a, 4, work)
                for j in range(m):
                    out[0, i] += a[4 * j] * a[4 * j + 1]
                    out[1, i] += a[4 * j] * a[4 * j]
        return result
