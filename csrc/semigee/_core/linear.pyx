"""Linear fits of several responses at once, one in each vector lane, from the rows to the errors.

With G = X'X, and T the same of the column totals of the clusters that have m rows, an exchangeable
correlation gives the information (G - the sum over m of rho T / (1 + (m - 1) rho)) / (1 - rho).
Only the right-hand sides depend on the response, so one pass finds them, the correlation is found
without the rows, and a second pass gives the sandwich and confirms the solution.

A lane that is not `is_plain` at the end, for whatever reason, is left to a `Solver`.
"""

import numpy as np
from scipy.linalg.lapack import dsygvd

from .linalg import smallest_pivot

from libc.math cimport fabs, isfinite
from libc.string cimport memcpy, memset

from .accumulate cimport Sums, accumulate, matrix_of, sums_size
from .family cimport is_linear
from .lanes cimport add_up_clusters, append, decorrelate, end_row, multiply, new_sparse, suits_lanes
from .linalg cimport add_scaled, mirror
from .problem cimport BY_SIZE, Point, new_tile, point_size, size_of
from .reml cimport PenaltySearch
from .solver cimport Secant, exchangeable_moment, follow_moment
from .vector cimport prefetch, vec
from .whiten cimport INDEPENDENT

# Sums that keep less than this share of their size in a difference have lost too many digits.
cdef double KEPT_SHARE = 1e-5
# So has a column that keeps less than this share of its square to itself.
cdef double LEAST_PIVOT = 1e-10
# A change of basis spreads rounding error over all the columns, and so needs this share.
cdef double WELL_POSED = 1e-4


cdef bint suits_linear_lanes(const Model* model) noexcept nogil:
    return suits_lanes(model) and is_linear(&model.family) and model.weights == NULL and (
        model.n_sizes > 0 or model.whitening.kind == INDEPENDENT
    )


cdef void list_sums(LinearLanes self, Sums* sums, PenaltySearch search) noexcept:
    """The penalty takes the place of the meat."""
    cdef const Model* m = &self.lanes.model
    cdef int64_t a, b, k, n = self.width, ld = m.matrix.ld
    cdef double total
    if search is not None:
        search.add_penalty(1, matrix_of(sums, ld, 1) + search.first * (ld + 1), ld)
    for k in range(2 + self.n_sizes):
        mirror(n, matrix_of(sums, ld, k), ld)
    for a in range(n):
        for b in range(a + 1):
            for k in range(2 + self.n_sizes):
                append(&self.mixture, k, matrix_of(sums, ld, k)[a * ld + b])
            end_row(&self.mixture)
        for b in range(n):
            append(&self.squares, b, matrix_of(sums, ld, 0)[a * ld + b])
        end_row(&self.squares)
    for a in range(n):
        for b in range(n):
            total = 0
            for k in range(self.n_sizes):
                total += matrix_of(sums, ld, 2 + k)[a * ld + b]
            append(&self.squares, b, total)
        end_row(&self.squares)


cdef void list_totals(LinearLanes self) noexcept:
    cdef const Model* m = &self.lanes.model
    cdef int64_t a, i, j, k, ld = m.matrix.ld
    cdef double total
    for k in range(self.n_sizes):
        for a in range(self.width):
            for i in range(m.whitening.n_clusters):
                if size_of(m, i) == m.sizes[k]:
                    total = 0
                    for j in range(m.whitening.starts[i], m.whitening.starts[i + 1]):
                        total += self.lanes.x[j * ld + a]
                    append(&self.by_size, i, total)
            end_row(&self.by_size)


cdef inline void add_packs(int64_t n, double factor, const double* x, double* y) noexcept nogil:
    vec.add_multiple(n * LANES, factor, x, y)


cdef void take_off(Lanes lanes, double* coefficients) noexcept nogil:
    """Takes fitted values from the responses."""
    cdef int64_t k
    for k in range(lanes.model.matrix.width * LANES):
        lanes.vector[k] = -coefficients[k]
    lanes.columns.times(lanes.vector, True, lanes.y)


cdef void weigh(LinearLanes self, double* out) noexcept nogil:
    """The right-hand side, under the shares."""
    cdef int64_t a
    for a in range(self.width):
        vec.dot_packs(1, 2 + self.n_sizes, self.sums + a * (2 + self.n_sizes) * LANES, 0,
                      self.shares, out + a * LANES)


cdef class LinearLanes:
    """It works in the memory of `lanes`. With a `search`, each lane has a weight for its penalty.
    The first `n_origins` coefficients of `origin` are taken from the responses."""

    def __cinit__(self, Lanes lanes not None, contrasts not None, PenaltySearch search,
                  int64_t n_origins):
        cdef const Model* m = &lanes.model
        cdef Arena arena = Arena()
        cdef int64_t n = m.matrix.width, ld = m.matrix.ld, count = len(contrasts)
        cdef int64_t entries = n * (n + 1) // 2, kinds = 2 + m.n_sizes
        self.arena, self.lanes, self.width, self.n_sizes = arena, lanes, n, m.n_sizes
        self.n_contrasts, self.n_origins = count, n_origins
        self.contrasts = arena.matrix(contrasts, count, n, "contrasts")
        self.mixture = new_sparse(arena, entries, entries * kinds)
        self.by_size = new_sparse(arena, n * m.n_sizes, n * m.whitening.n_clusters)
        self.squares = new_sparse(arena, 2 * n, 2 * n * n)
        self.shares, self.sums = arena.doubles(kinds, LANES), arena.doubles(n * kinds, LANES)
        self.factor, self.work = arena.doubles(entries, LANES), arena.doubles(n * kinds, LANES)
        self.origin, self.coefficients = arena.doubles(ld, LANES), arena.doubles(ld, LANES)
        self.loadings = arena.doubles(count * n, LANES)
        self.terms = arena.doubles(count * m.whitening.n_clusters, LANES)
        self.estimates, self.variances = arena.doubles(count, LANES), arena.doubles(count, LANES)
        self.working = arena.doubles(count, LANES)
        cdef Point* point = <Point*> arena.doubles(point_size(m))
        cdef Sums* sums = <Sums*> arena.doubles(sums_size(ld, m.n_sizes))
        point.mode = BY_SIZE if m.n_sizes else point.mode
        accumulate(new_tile(m), m, point, 0, m.whitening.n_clusters, sums)
        list_sums(self, sums, search)
        self.design = matrix_of(sums, ld, 0)
        list_totals(self)

    cdef void load(self, const double* y, int64_t row_step, int64_t lane_step,
                   int64_t count) noexcept nogil:
        """Lanes beyond `count` repeat the first. Without other origins, the responses lose their
        first values."""
        cdef const Model* m = &self.lanes.model
        cdef double* out = self.lanes.y
        cdef int64_t j, lane, n = m.matrix.n_rows
        cdef double[LANES] centre, ones, zeros
        cdef bint is_centred = m.matrix.intercept and not self.n_origins
        for lane in range(LANES):
            centre[lane] = y[lane * (lane < count) * lane_step] if is_centred else 0
            ones[lane], zeros[lane] = 1, 0
        self.source, self.row_step = y if lane_step == 1 and count == LANES else NULL, row_step
        if self.source != NULL:
            vec.affine_rows(n, y, row_step, LANES, centre, ones, zeros, out, LANES)
        for lane in range(LANES if self.source == NULL else 0):
            for j in range(n):
                out[j * LANES + lane] = (
                    y[j * row_step + lane * (lane < count) * lane_step] - centre[lane]
                )
        for j in range(n * LANES if m.offset else 0):
            out[j] -= m.offset[j // LANES] - is_centred * m.offset[0]
        for lane in range(LANES):
            self.is_plain[lane], self.rho[lane], self.weights[lane] = lane < count, 0, 0
            if is_centred:
                self.origin[lane] = centre[lane] - (m.offset[0] if m.offset else 0)

    cdef bint add_up(self) noexcept nogil:
        """The first pass. False if no response is finite."""
        cdef bint has_any = False
        cdef int64_t a, k, lane, n = self.width, kinds = 2 + self.n_sizes
        cdef double[LANES] zeros
        memset(zeros, 0, sizeof(zeros))
        if self.n_origins:
            take_off(self.lanes, self.origin)
        self.first = decorrelate(self.lanes, zeros, self.lanes.y, False)
        for lane in range(LANES):
            self.is_plain[lane] &= isfinite(self.first.pearson[lane])
            has_any |= self.is_plain[lane]
        if not has_any:
            return False
        self.lanes.columns.transposed_times(self.lanes.y, self.work)
        multiply(&self.by_size, self.lanes.totals, self.work + n * LANES)
        for k in range(kinds - 1):
            for a in range(n):
                memcpy(self.sums + (a * kinds + k + (k > 0)) * LANES,
                       self.work + (k * n + a) * LANES, LANES * sizeof(double))
        return True

    cdef void mix(self) noexcept nogil:
        """Sets `factor` to the penalized information, and `coefficients` to the score."""
        cdef int64_t k, lane
        for lane in range(LANES):
            self.shares[lane] = 1 / (1 - self.rho[lane])
            self.shares[LANES + lane] = self.weights[lane]
            for k in range(self.n_sizes):
                self.shares[(2 + k) * LANES + lane] = -self.rho[lane] * self.shares[lane] / (
                    1 + (self.lanes.model.sizes[k] - 1) * self.rho[lane]
                )
        multiply(&self.mixture, self.shares, self.factor)
        weigh(self, self.coefficients)

    cdef void give_sums(self, int64_t lane, double* out) noexcept nogil:
        """After `mix`: those, as a pass lays them out, without the sum of squares."""
        cdef int64_t a, b, n = self.width, ld = self.lanes.model.matrix.ld
        cdef const double* entry = self.factor + lane
        for a in range(n):
            for b in range(a + 1):
                out[b * ld + a] = entry[b * LANES]
            out[a * ld + n], entry = self.coefficients[a * LANES + lane], entry + (a + 1) * LANES

    cdef void fit_at(self, double* explained_out) noexcept nogil:
        """Solves under `rho`. Gives two packs: what that adds to the sum of the squared residuals,
        and to that of their clusters' totals."""
        cdef int64_t a, k, lane, n = self.width, kinds = 2 + self.n_sizes
        cdef double[LANES] least
        self.mix()
        vec.factor_packs(n, self.factor, self.work, least)
        vec.solve_packs(n, self.factor, 1, 0, self.coefficients)
        for lane in range(LANES):
            self.is_plain[lane] &= least[lane] > LEAST_PIVOT
        if not self.n_sizes:
            return
        multiply(&self.squares, self.coefficients, self.work)
        for a in range(n):
            for k in range(kinds):
                add_scaled(LANES, -2, self.sums + (a * kinds + k) * LANES,
                           self.work + (a + n * (k > 0)) * LANES)
        vec.dot_packs(2, n, self.work, n, self.coefficients, explained_out)

    cdef void divide(self, double* packs) noexcept nogil:
        """By the information of the last fit."""
        vec.solve_packs(self.width, self.factor, 1, 0, packs)

    cdef void solve(self, double tolerance) noexcept nogil:
        """A lane that has settled keeps its correlation, so its neighbours do not change it."""
        cdef const Model* m = &self.lanes.model
        cdef int64_t lane, turn
        cdef double[2 * LANES] explained
        cdef Secant[LANES] searches
        cdef double pearson, totals, gap
        cdef bint is_moving, at_boundary = False
        cdef bint* is_plain = self.is_plain
        for lane in range(LANES):
            searches[lane] = Secant(self.rho[lane], 0, 0)
        for turn in range(MOST_TURNS):
            self.fit_at(explained)
            if not self.n_sizes:
                return
            is_moving = False
            for lane in range(LANES):
                pearson = self.first.pearson[lane] + explained[lane]
                totals = self.first.totals[lane] + explained[LANES + lane]
                gap = exchangeable_moment(
                    0.5 * (totals - pearson) * (m.matrix.n_rows - self.df_lost[lane]) / pearson,
                    self.lanes.n_pairs, self.df_lost[lane], m.whitening.max_size, &at_boundary,
                ) - self.rho[lane]
                is_plain[lane] &= not at_boundary and isfinite(gap)
                if is_plain[lane] and fabs(gap) > 0.5 * tolerance:
                    follow_moment(&searches[lane], gap, turn > 0)
                    self.rho[lane], is_moving = searches[lane].rho, True
                    is_plain[lane] = turn + 1 < MOST_TURNS
            if not is_moving:
                return

    cdef void report(self, double tolerance) noexcept nogil:
        """The second pass: each contrast's estimate, sandwich and variance under the model."""
        cdef const Model* m = &self.lanes.model
        cdef int64_t a, c, k, lane, count, first = 0, n = self.width, n_rows = m.matrix.n_rows
        cdef int64_t n_clusters = m.whitening.n_clusters
        cdef double* loading
        cdef double rho, size
        cdef bint at_boundary = False
        cdef bint* is_plain = self.is_plain
        take_off(self.lanes, self.coefficients)
        cdef Moments found = decorrelate(self.lanes, self.rho, self.lanes.y, True)
        for lane in range(LANES):
            self.scale[lane] = found.pearson[lane] / (n_rows - self.df_lost[lane])
            rho = exchangeable_moment(
                0.5 * (found.totals[lane] - found.pearson[lane]) / self.scale[lane],
                self.lanes.n_pairs * (self.n_sizes > 0), self.df_lost[lane], m.whitening.max_size,
                &at_boundary,
            )
            size = 0
            for a in range(max(self.n_origins, 1)):
                size += self.origin[a * LANES + lane] * self.origin[a * LANES + lane] * n_rows
            is_plain[lane] &= (
                found.pearson[lane] > KEPT_SHARE * max(self.first.pearson[lane], 1e-9 * size)
                and fabs(rho - self.rho[lane]) <= tolerance
                and m.whitening.max_size * rho < 1e3 * (1 - rho)
            )
        add_packs(n, 1, self.origin, self.coefficients)
        for k in range(self.n_contrasts * n):
            for lane in range(LANES):
                self.loadings[k * LANES + lane] = self.contrasts[k]
        vec.dot_packs(self.n_contrasts, n, self.loadings, n, self.coefficients, self.estimates)
        for c in range(self.n_contrasts):
            loading = self.loadings + c * n * LANES
            memcpy(self.work, loading, n * LANES * sizeof(double))
            self.divide(loading)
            vec.dot_packs(1, n, loading, 0, self.work, self.working + c * LANES)
            vec.dot_packs(1, 1, self.scale, 0, self.working + c * LANES, self.working + c * LANES)
        while first < n_clusters:
            count = add_up_clusters(self.lanes, first, self.lanes.pull)
            # The next responses come from memory meanwhile.
            for k in range(m.whitening.starts[first], m.whitening.starts[first + count]):
                if self.source != NULL:
                    prefetch(self.source + k * self.row_step, (2 * LANES - 1) * sizeof(double))
            for c in range(self.n_contrasts):
                loading = self.loadings + c * n * LANES
                vec.dot_packs(count, n, self.lanes.clusters, m.matrix.ld, loading,
                              self.terms + (c * n_clusters + first) * LANES)
            first += count
        for c in range(self.n_contrasts):
            loading = self.terms + c * n_clusters * LANES
            vec.dot_packs(1, n_clusters, loading, 0, loading, self.variances + c * LANES)


cdef class BalancedLanes(LinearLanes):
    """For clusters of one size and no penalty. One change of basis then makes G the identity and T
    diagonal, so that no correlation needs a factor of its own."""

    cdef bint is_usable
    cdef const double* spectrum
    cdef double* forth         # from sums by column to that basis ...
    cdef double* back          # ... and from its coefficients to the columns'
    cdef double* turned        # X'y, and the same of the totals
    cdef double* diagonal      # the information, times 1 - rho

    def __cinit__(self, *arguments):
        cdef int64_t a, b, n = self.width, ld = self.lanes.model.matrix.ld
        design = np.asarray(<const double[:3, :ld, :ld]> self.design)[:, :n, :n]
        values, vectors, failed = dsygvd(design[2], design[0])
        cdef const double[:, :] basis = vectors
        self.is_usable = not failed and smallest_pivot(design[0], design[0].diagonal()) > WELL_POSED
        self.spectrum = self.arena.vector(values, n, "spectrum")
        self.forth, self.back = self.arena.doubles(ld, n), self.arena.doubles(ld, n)
        self.turned = self.arena.doubles(2 * ld, LANES)
        self.diagonal = self.arena.doubles(n, LANES)
        for a in range(n):
            for b in range(n):
                self.forth[b * n + a] = self.back[a * n + b] = basis[a, b]

    cdef void fit_at(self, double* explained_out) noexcept nogil:
        """Leaves the coefficients, in the new basis, in `work`."""
        cdef int64_t a, lane, n = self.width, size = self.lanes.model.sizes[0]
        cdef const double* totals = self.turned + self.lanes.model.matrix.ld * LANES
        cdef double* spare = self.factor
        cdef double[LANES] share
        for lane in range(LANES):
            share[lane] = self.rho[lane] / (1 + (size - 1) * self.rho[lane])
        for a in range(n):
            for lane in range(LANES):
                self.diagonal[a * LANES + lane] = 1 - share[lane] * self.spectrum[a]
                spare[a * LANES + lane] = self.turned[a * LANES + lane] - (
                    share[lane] * totals[a * LANES + lane]
                )
        vec.divide(n * LANES, spare, self.diagonal, self.work)
        memcpy(spare, self.work, n * LANES * sizeof(double))
        add_packs(n, -2, self.turned, spare)
        vec.dot_packs(1, n, spare, 0, self.work, explained_out)
        memcpy(spare, self.work, n * LANES * sizeof(double))
        vec.scale_rows(n, self.spectrum, spare, LANES)
        add_packs(n, -2, totals, spare)
        vec.dot_packs(1, n, spare, 0, self.work, explained_out + LANES)

    cdef void divide(self, double* packs) noexcept nogil:
        cdef int64_t a, lane, n = self.width
        cdef double* spare = self.turned + self.lanes.model.matrix.ld * LANES
        vec.multiply(n, n, self.forth, n, packs, LANES, self.turned)
        vec.divide(n * LANES, self.turned, self.diagonal, spare)
        vec.multiply(n, n, self.back, n, spare, LANES, self.turned)
        for a in range(n):
            for lane in range(LANES):
                packs[a * LANES + lane] = (1 - self.rho[lane]) * self.turned[a * LANES + lane]

    cdef void solve(self, double tolerance) noexcept nogil:
        """`add_up` has left its two vectors in `work`."""
        cdef int64_t k, n = self.width, ld = self.lanes.model.matrix.ld
        for k in range(2):
            vec.multiply(n, n, self.forth, n, self.work + k * n * LANES, LANES,
                         self.turned + k * ld * LANES)
        LinearLanes.solve(self, tolerance)
        vec.multiply(n, n, self.back, n, self.work, LANES, self.coefficients)


cdef LinearLanes linear_lanes(Lanes lanes, contrasts, PenaltySearch search, int64_t n_origins):
    cdef BalancedLanes balanced
    if search is None and lanes.model.n_sizes == 1:
        balanced = BalancedLanes(lanes, contrasts, search, n_origins)
        if balanced.is_usable:
            return balanced
    return LinearLanes(lanes, contrasts, search, n_origins)
