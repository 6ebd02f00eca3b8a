"""The pass of `accumulate` for several responses at once, one in each vector lane.

The rows are shared, so their nonzero entries are stored once. With D the slopes over the standard
deviations, r the Pearson residuals, and an exchangeable inverse correlation a I - c 1 1':

    score       = X' D (a r - c sum(r))
    information = a X' D^2 X - the sum over clusters of c (X' D 1)(X' D 1)'

No lane reads another, so a response gets the same bits beside any neighbours.
"""

from libc.math cimport NAN, isnan
from libc.string cimport memset

from .accumulate cimport matrix_of, sums_size
from .blocks cimport blocks_of, products_of
from .columns cimport write_rows
from .family cimport is_bounded, is_linear, is_logistic, link_of, pearson_rows, start_mean
from .problem cimport BY_SIZE, STARTING, TILE, Problem, coefficients_of, size_of
from .vector cimport LANES, vec
from .whiten cimport EXCHANGEABLE

N_LANES = LANES

cdef enum:
    # Beyond these, the packs and the lists leave the cache, and tiles of one response are faster.
    MOST_ROWS = 6000
    MOST_COLUMNS = 48
    REMEMBERED = 32


cdef bint suits_lanes(const Model* model) noexcept nogil:
    return (
        model.whitening.kind <= EXCHANGEABLE and model.matrix.n_rows <= MOST_ROWS
        and model.matrix.width <= MOST_COLUMNS
        and not (model.weighting or model.firth or model.free_dispersion)
        and not is_bounded(&model.family)
    )


cdef void start_lanes(Lanes lanes) noexcept nogil:
    """Predictors near the responses. Those of events and small counts are found once."""
    cdef const Model* m = &lanes.model
    cdef int64_t j, lane, n = m.matrix.n_rows
    cdef double[LANES][REMEMBERED] known
    cdef double[LANES] totals
    cdef double y, eta, one = 1
    cdef bint repeats
    vec.combine(n, &one, 0, lanes.y, LANES, totals)
    for lane in range(LANES):
        for j in range(REMEMBERED):
            known[lane][j] = NAN
    for j in range(n):
        for lane in range(LANES):
            y = lanes.y[j * LANES + lane]
            repeats = m.weights == NULL and 0 <= y < REMEMBERED and y == <int> y
            eta = known[lane][<int> y] if repeats else NAN
            if isnan(eta):
                eta = link_of(m.family.link, start_mean(
                    &m.family, y, m.weights[j] if m.weights else 1, totals[lane] / n
                ))
                if repeats:
                    known[lane][<int> y] = eta
            lanes.eta[j * LANES + lane] = eta


cdef void find_residuals(Lanes lanes, const Point** points, bint starting) noexcept nogil:
    cdef const Model* m = &lanes.model
    cdef int64_t j, lane, n = m.matrix.n_rows, count = n * LANES
    for lane in range(LANES):
        for j in range(m.matrix.width):
            lanes.vector[j * LANES + lane] = coefficients_of(points[lane])[j] if points[lane] else 0
    if starting:
        start_lanes(lanes)
    else:
        lanes.columns.times(lanes.vector, False, lanes.eta)
        for j in range(count if m.offset else 0):
            lanes.eta[j] += m.offset[j // LANES]
    if is_linear(&m.family) and m.weights == NULL:
        for j in range(count):
            lanes.residual[j] = lanes.y[j] - lanes.eta[j]
        return
    if is_logistic(&m.family):
        vec.logistic(count, lanes.eta, lanes.y, lanes.weights, NULL, lanes.slope, NULL,
                     lanes.residual)
    else:
        pearson_rows(&m.family, count, lanes.eta, lanes.y, lanes.weights, lanes.mean, lanes.slope,
                     lanes.precision, lanes.residual)
    for j in range(count if starting else 0):
        lanes.residual[j] += lanes.slope[j] * (
            lanes.eta[j] - (m.offset[j // LANES] if m.offset else 0)
        )


cdef Moments decorrelate(Lanes lanes, const double* rho, const double* residual,
                         bint with_pull) noexcept nogil:
    """Fills `totals`, `shrinks`, which holds -c, and perhaps `pull`."""
    cdef const Model* m = &lanes.model
    cdef Moments found
    cdef bint has_slopes = m.weights != NULL or not is_linear(&m.family)
    vec.decorrelate(m.whitening.n_clusters, m.whitening.starts, rho,
                    lanes.slope if has_slopes else NULL, residual,
                    lanes.pull if with_pull else NULL, lanes.totals, lanes.shrinks,
                    <double*> &found)
    return found


cdef int64_t add_up_clusters(Lanes lanes, int64_t first, const double* packs) noexcept nogil:
    """Fills `clusters` with X' packs for a sweep of them, and returns how many it has."""
    cdef const Model* m = &lanes.model
    cdef int64_t count = min(SWEEP, m.whitening.n_clusters - first)
    vec.cluster_packs(count, m.whitening.starts + first, lanes.x, m.matrix.ld, packs,
                      lanes.clusters)
    return count


cdef void cross_clusters(Lanes lanes, const double* packs, const double* weights) noexcept nogil:
    """`matrix` = the sum over clusters of weight (X' packs)(X' packs)'."""
    cdef int64_t count, first = 0, ld = lanes.model.matrix.ld
    memset(lanes.matrix, 0, ld * ld * LANES * sizeof(double))
    while weights != NULL and first < lanes.model.whitening.n_clusters:
        count = add_up_clusters(lanes, first, packs)
        vec.cross_packs(count, lanes.clusters, ld, weights + first * LANES, lanes.matrix)
        first += count


cdef void find_information(Lanes lanes, const double* within, bint correlated) noexcept nogil:
    cdef int64_t a, b, lane, width = lanes.model.matrix.width, ld = lanes.model.matrix.ld
    cdef const double* pair = lanes.pairs
    vec.times(lanes.model.matrix.n_rows * LANES, lanes.slope, lanes.slope, lanes.precision)
    lanes.products.transposed_times(lanes.precision, lanes.pairs)
    cross_clusters(lanes, lanes.slope, lanes.shrinks if correlated else NULL)
    for a in range(width):
        for b in range(a + 1):
            for lane in range(LANES):
                lanes.matrix[(b * ld + a) * LANES + lane] += within[lane] * pair[lane]
            pair += LANES


cdef void give_matrix(Lanes lanes, int64_t lane, double* out) noexcept nogil:
    cdef int64_t a, b, ld = lanes.model.matrix.ld
    cdef int64_t width = lanes.model.matrix.width
    cdef const double* matrix = lanes.matrix + lane
    for a in range(width):
        for b in range(a * ld + a, a * ld + width):
            out[b] = matrix[b * LANES]


cdef void give_by_size(Lanes lanes, const Point** points, Sums** sums_out) noexcept nogil:
    """Only the residuals' column: the rest does not depend on the response."""
    cdef const Model* m = &lanes.model
    cdef int64_t a, i, k = 0, lane, width = m.matrix.width, ld = m.matrix.ld
    cdef double[LANES] total
    cdef double* own
    memset(lanes.by_size, 0, m.n_sizes * (ld + 1) * LANES * sizeof(double))
    for i in range(m.whitening.n_clusters):
        if i % SWEEP == 0:
            add_up_clusters(lanes, i, lanes.slope)
        if m.sizes[k] != size_of(m, i):
            k = 0
            while k + 1 < m.n_sizes and m.sizes[k] != size_of(m, i):
                k += 1
        own = lanes.by_size + k * (ld + 1) * LANES
        for lane in range(LANES):
            total[lane] = lanes.totals[i * LANES + lane]
            lanes.clusters[(i % SWEEP * ld + width) * LANES + lane] = total[lane]
        for a in range(width + 1):
            for lane in range(LANES):
                own[a * LANES + lane] += total[lane] * lanes.clusters[
                    (i % SWEEP * ld + a) * LANES + lane
                ]
        own[ld * LANES] += 1
    for lane in range(LANES):
        for k in range(m.n_sizes if points[lane] else 0):
            own = lanes.by_size + k * (ld + 1) * LANES
            matrix_of(sums_out[lane], ld, 2 + m.n_sizes)[k] = own[ld * LANES]
            for a in range(width + 1):
                matrix_of(sums_out[lane], ld, 2 + k)[a * ld + width] = own[a * LANES + lane]


cdef class Lanes:
    """The workspace of one thread, for a problem that `suits_lanes`."""

    def __cinit__(self, Problem problem not None):
        cdef Arena arena = Arena()
        cdef const Model* m = &problem.model
        cdef int64_t j
        cdef int64_t n = m.matrix.n_rows, width = m.matrix.width, ld = m.matrix.ld
        cdef int64_t n_clusters = m.whitening.n_clusters
        cdef double* x = arena.doubles(n + 4, ld)
        self.arena, self.model, self.x = arena, problem.model, x
        arena.views.append(problem)
        with nogil:
            for j in range((n + TILE - 1) // TILE):
                write_rows(&m.matrix, j * TILE, min(TILE, n - j * TILE), x + j * TILE * ld)
        self.columns = blocks_of(x, n, width, ld)
        self.y, self.eta = arena.doubles(n, LANES), arena.doubles(n, LANES)
        self.mean, self.slope = arena.doubles(n, LANES), arena.doubles(n, LANES)
        self.precision, self.residual = arena.doubles(n, LANES), arena.doubles(n, LANES)
        self.pull, self.weights = self.mean, arena.doubles(n, LANES) if m.weights else NULL
        self.totals, self.ones = arena.doubles(n_clusters, LANES), arena.doubles(n_clusters, LANES)
        self.shrinks = arena.doubles(n_clusters, LANES)
        self.clusters, self.vector = arena.doubles(SWEEP * ld, LANES), arena.doubles(ld, LANES)
        self.pairs, self.matrix = arena.doubles(ld * ld, LANES), arena.doubles(ld * ld, LANES)
        self.by_size = arena.doubles(m.n_sizes * (ld + 1), LANES)
        with nogil:
            for j in range(n * LANES):
                self.slope[j] = 1
                if m.weights:
                    self.weights[j] = m.weights[j // LANES]
            for j in range(n_clusters * LANES):
                self.ones[j] = 1
            for j in range(n_clusters):
                self.n_pairs += size_of(m, j) * (size_of(m, j) - 1) // 2

    cdef int prepare_passes(self) except -1:
        """Before `accumulate`, which linear lanes seldom need."""
        if self.products is None:
            self.products = products_of(self.columns)
        return 0

    cdef void load(self, int64_t lane, const double* y) noexcept nogil:
        cdef int64_t j
        for j in range(self.model.matrix.n_rows):
            self.y[j * LANES + lane] = y[j]

    cdef void accumulate(self, const Point** points, Sums** sums_out) noexcept nogil:
        """A lane whose point is NULL is idle. All the other points have one mode."""
        cdef const Model* m = &self.model
        cdef int64_t a, lane, mode = 0, width = m.matrix.width, ld = m.matrix.ld
        cdef bint wants_information = False, wants_meat = False, correlated = False
        cdef double[LANES] rho
        cdef Sums* sums
        for lane in range(LANES):
            rho[lane] = 0
            if points[lane]:
                mode = points[lane].mode
                wants_information |= not points[lane].knows_information
                wants_meat |= points[lane].wants_meat != 0
                if m.whitening.kind == EXCHANGEABLE and mode != BY_SIZE:
                    rho[lane] = points[lane].correlation if m.free_correlation else m.whitening.rho
            correlated |= rho[lane] != 0
        find_residuals(self, points, mode == STARTING)
        cdef Moments found = decorrelate(self, rho, self.residual, True)
        self.columns.transposed_times(self.pull, self.vector)
        if wants_information:
            find_information(self, found.within, correlated)
        for lane in range(LANES):
            if not points[lane]:
                continue
            sums = sums_out[lane]
            memset(sums, 0, sums_size(ld, m.n_sizes) * sizeof(double))
            sums.rows = sums.weight = m.matrix.n_rows
            sums.clusters = m.whitening.n_clusters
            sums.pearson, sums.pairs = found.pearson[lane], self.n_pairs
            sums.products = 0.5 * (found.totals[lane] - sums.pearson)
            if not points[lane].knows_information:
                give_matrix(self, lane, matrix_of(sums, ld, 0))
            for a in range(width):
                matrix_of(sums, ld, 0)[a * ld + width] = self.vector[a * LANES + lane]
            matrix_of(sums, ld, 0)[width * (ld + 1)] = (
                found.within[lane] * sums.pearson - found.shrunk[lane]
            )
        if mode == BY_SIZE:
            give_by_size(self, points, sums_out)
        if wants_meat:
            cross_clusters(self, self.pull, self.ones)
            for lane in range(LANES):
                if points[lane] and points[lane].wants_meat:
                    give_matrix(self, lane, matrix_of(sums_out[lane], ld, 1))
