"""Linear fits of several responses at once, one in each vector lane, from the rows to the errors.

With G = X'X, and T the same of the column totals of the clusters that have m rows, an exchangeable
correlation gives the information (G - the sum over m of rho T / (1 + (m - 1) rho)) / (1 - rho).
Only the right-hand sides depend on the response, so one pass finds them, the correlation is found
without the rows, and a second pass gives the sandwich and confirms the solution.

A lane that is not `is_plain` at the end, for whatever reason, is left to a `Solver`.
"""

from libc.math cimport fabs, isfinite
from libc.string cimport memcpy, memset

from .accumulate cimport Sums, accumulate, matrix_of, sums_size
from .family cimport is_linear
from .lanes cimport add_up_clusters, append, decorrelate, end_row, multiply, new_sparse, suits_lanes
from .linalg cimport mirror
from .problem cimport BY_SIZE, Point, new_tile, point_size, size_of
from .reml cimport PenaltySearch
from .solver cimport Secant, exchangeable_moment, follow_moment
from .vector cimport vec
from .whiten cimport INDEPENDENT

# Sums that keep less than this share of their size in a difference have lost too many digits.
cdef double KEPT_SHARE = 1e-5
# So has a column that keeps less than this share of its square to itself.
cdef double LEAST_PIVOT = 1e-10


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
    cdef int64_t j
    for j in range(n * LANES):
        y[j] += factor * x[j]


cdef void take_off(Lanes lanes, double* coefficients) noexcept nogil:
    """Takes fitted values from the responses."""
    lanes.columns.times(coefficients, lanes.eta)
    add_packs(lanes.model.matrix.n_rows, -1, lanes.eta, lanes.y)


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
        list_totals(self)

    cdef void load(self, const double* y, int64_t row_step, int64_t lane_step,
                   int64_t count) noexcept nogil:
        """Lanes beyond `count` repeat the first."""
        cdef const Model* m = &self.lanes.model
        cdef double* out = self.lanes.y
        cdef int64_t j, lane, n = m.matrix.n_rows
        if lane_step == 1 and count == LANES:
            for j in range(n):
                memcpy(out + j * LANES, y + j * row_step, LANES * sizeof(double))
        else:
            for lane in range(LANES):
                for j in range(n):
                    out[j * LANES + lane] = y[j * row_step + lane * (lane < count) * lane_step]
        for j in range(n * LANES if m.offset else 0):
            out[j] -= m.offset[j // LANES]
        for lane in range(LANES):
            self.is_plain[lane], self.rho[lane], self.weights[lane] = lane < count, 0, 0

    cdef void add_up(self) noexcept nogil:
        """The first pass. Without other origins, the responses lose their means."""
        cdef const Model* m = &self.lanes.model
        cdef int64_t a, j, k, lane, n = self.width, kinds = 2 + self.n_sizes
        cdef double[LANES] mean, zeros
        cdef double* y = self.lanes.y
        memset(zeros, 0, sizeof(zeros))
        if self.n_origins:
            take_off(self.lanes, self.origin)
        elif m.matrix.intercept:
            vec.dot_packs(1, m.matrix.n_rows, self.lanes.y, 0, self.lanes.slope, mean)
            for lane in range(LANES):
                self.origin[lane] = mean[lane] = mean[lane] / m.matrix.n_rows
            for j in range(m.matrix.n_rows):
                for lane in range(LANES):
                    y[j * LANES + lane] -= mean[lane]
        self.first = decorrelate(self.lanes, zeros, self.lanes.y)
        self.lanes.columns.transposed_times(self.lanes.y, self.work)
        multiply(&self.by_size, self.lanes.totals, self.work + n * LANES)
        for k in range(kinds - 1):
            for a in range(n):
                memcpy(self.sums + (a * kinds + k + (k > 0)) * LANES,
                       self.work + (k * n + a) * LANES, LANES * sizeof(double))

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

    cdef void solve(self, double tolerance) noexcept nogil:
        """A lane that has settled keeps its correlation, so its neighbours do not change it."""
        cdef const Model* m = &self.lanes.model
        cdef int64_t a, k, lane, turn, n = self.width, kinds = 2 + self.n_sizes
        cdef double[LANES] least
        cdef double[2 * LANES] explained
        cdef Secant[LANES] searches
        cdef double pearson, totals, gap
        cdef bint is_moving, at_boundary = False
        cdef bint* is_plain = self.is_plain
        for lane in range(LANES):
            searches[lane] = Secant(self.rho[lane], 0, 0)
        for turn in range(MOST_TURNS):
            self.mix()
            vec.factor_packs(n, self.factor, self.work, least)
            vec.solve_packs(n, self.factor, 1, 0, self.coefficients)
            for lane in range(LANES):
                is_plain[lane] &= least[lane] > LEAST_PIVOT
            if not self.n_sizes:
                return
            multiply(&self.squares, self.coefficients, self.work)
            for a in range(n):
                for k in range(kinds):
                    add_packs(1, -2, self.sums + (a * kinds + k) * LANES,
                              self.work + (a + n * (k > 0)) * LANES)
            vec.dot_packs(2, n, self.work, n, self.coefficients, explained)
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
        cdef Moments found = decorrelate(self.lanes, self.rho, self.lanes.y)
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
            vec.solve_packs(n, self.factor, 1, 0, loading)
            vec.dot_packs(1, n, loading, 0, self.work, self.working + c * LANES)
            vec.dot_packs(1, 1, self.scale, 0, self.working + c * LANES, self.working + c * LANES)
        while first < n_clusters:
            count = add_up_clusters(self.lanes, first, self.lanes.pull)
            for c in range(self.n_contrasts):
                loading = self.loadings + c * n * LANES
                vec.dot_packs(count, n, self.lanes.clusters, m.matrix.ld, loading,
                              self.terms + (c * n_clusters + first) * LANES)
            first += count
        for c in range(self.n_contrasts):
            loading = self.terms + c * n_clusters * LANES
            vec.dot_packs(1, n_clusters, loading, 0, loading, self.variances + c * LANES)
