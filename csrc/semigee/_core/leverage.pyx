"""Everything that needs a cluster's own block of the hat matrix.

Let Z (m x p) be a cluster's whitened rows, in coordinates where the information is the identity,
and r (m) its whitened residuals. Its block of the hat matrix is H = Z Z', and its score is

    u = Z' F r,    F = (I - H)^-power.

Power 0 gives the plain sandwich sum(u u'), 1/2 that of Kauermann and Carroll (A note on the
efficiency of sandwich covariance matrix estimation), and 1 that of Mancl and DeRouen (A covariance
estimator for GEE with improved small-sample properties).

For contrasts C (q x p) with C C' = I, write L = C Z' F (q x m) and O = L Z (q x p). Under the
working model the clusters' terms C u have the covariances

    P_ii = L L' - O O',    P_ij = -O_i O_j'.

So the sandwich of the contrasts has the mean sum(P_ii), and its entries have the total variance
v = sum over i, j of trace(P_ij P_ij) + trace(P_ij)^2. A Wishart distribution matches both with

    df = (q + 1) trace(mean)^2 / (q v),

which is Satterthwaite's rule if q = 1 (Pustejovsky and Tipton, Small-sample methods for
cluster-robust variance estimation and hypothesis testing in fixed effects models). The sum over
pairs needs only sum(vec(O) vec(O)'), so one walk over the clusters is enough.
"""

import numpy as np

from libc.math cimport NAN, fabs, log, sqrt
from libc.string cimport memcpy, memset
from scipy.linalg.cython_lapack cimport dsyev

from .arena cimport require
from .linalg cimport dot, lapack_int, mirror, solve_lower
from .problem cimport Problem, new_tile, offset_in_tile, read_point, size_of
from .vector cimport LANES, padded, vec

cdef enum:
    # Above this many (contrasts x columns), the terms between clusters are left out of the
    # degrees of freedom. They are smaller than the rest by a factor of the leverage.
    WIDEST_BLOCK = 1024
    # The clusters whose O is held, to be multiplied out together.
    WAITING = 24
    # With fewer contrasts than this, it does not pay to transpose a cluster's rows.
    FEW_CONTRASTS = 8
    # The largest cluster that is factored in a lane.
    LANE_ROWS = 24

WIDEST_EXACT_BLOCK = WIDEST_BLOCK
# Below this leverage a few terms of the binomial series give F sooner than its eigenvectors do.
cdef double SMALL_LEVERAGE = 0.1
# The series stops at terms of this size.
cdef double SERIES_ERROR = 1e-14
# A direction with less than this left to the other clusters has no residual to inflate.
cdef double ALONE = 1e-11
# With more than this left at each step of an elimination, no direction is near that.
cdef double SAFE_PIVOT = 1e-3


cdef inline int64_t between_size(int64_t contrasts, int64_t ld) noexcept nogil:
    return contrasts * ld if contrasts * ld <= WIDEST_BLOCK or contrasts == 1 else 0


cdef void orthogonalize(int64_t m, double* z, int64_t n, int64_t ld,
                        double* norms_out) noexcept nogil:
    """One-sided Jacobi on the first n columns. Later columns are carried along."""
    cdef int64_t i, j, c
    cdef double inner, ratio, tangent, cosine, sine, x
    cdef bint rotated = True
    for _ in range(40):
        for i in range(m):
            norms_out[i] = dot(n, z + i * ld, z + i * ld)
        if not rotated:
            return
        rotated = False
        for i in range(m):
            for j in range(i):
                inner = dot(n, z + i * ld, z + j * ld)
                if fabs(inner) <= 1e-14:
                    continue
                rotated = True
                ratio = (norms_out[j] - norms_out[i]) / (2 * inner)
                tangent = (1 if ratio >= 0 else -1) / (fabs(ratio) + sqrt(1 + ratio * ratio))
                cosine = 1 / sqrt(1 + tangent * tangent)
                sine = cosine * tangent
                for c in range(ld):
                    x = z[i * ld + c]
                    z[i * ld + c] = cosine * x - sine * z[j * ld + c]
                    z[j * ld + c] = sine * x + cosine * z[j * ld + c]
                norms_out[i] -= tangent * inner
                norms_out[j] += tangent * inner


cdef class Corrector:
    """`blocks` marks where each block of contrasts begins, and where the last ends."""

    def __cinit__(self, int64_t width, double power, const int64_t[::1] blocks not None):
        cdef int64_t b, q, widest = 1, ld = padded(width + 1), rows = max(ld, 16)
        require(0 < width < 1 << 20, "a number of columns")
        require(power in (0, 0.5, 1), "a power of 0, 1/2 or 1")
        require(blocks.shape[0] > 0 and blocks[0] == 0, "blocks that begin at 0")
        self.arena = Arena()
        self.arena.views.append(blocks)
        self.width, self.ld, self.rows, self.power = width, ld, rows, power
        self.n_blocks, self.blocks = blocks.shape[0] - 1, &blocks[0]
        for b in range(self.n_blocks):
            require(blocks[b] < blocks[b + 1] <= blocks[b] + width, "blocks of 1 to width rows")
            q = blocks[b + 1] - blocks[b]
            widest = max(widest, q)
            self.n_moments += 4 + between_size(q, ld) * between_size(q, ld)
        self.root, self.meat = self.arena.doubles(ld, ld), self.arena.doubles(ld, ld)
        self.gram, self.hat = self.arena.doubles(rows, rows), self.arena.doubles(rows, rows)
        self.inflation, self.z = self.arena.doubles(rows, rows), self.arena.doubles(rows, ld)
        self.n_contrasts = blocks[self.n_blocks]
        self.contrasts = self.arena.doubles(padded(self.n_contrasts), ld)
        self.moments = self.arena.doubles(self.n_moments)
        self.eigenvalues, self.along = self.arena.doubles(rows), self.arena.doubles(rows)
        self.loadings = self.arena.doubles(2 * padded(self.n_contrasts), rows)
        self.outer = self.arena.doubles(padded(self.n_contrasts), ld)
        self.packs = self.arena.doubles(LANE_ROWS * LANES, width)
        self.turned = self.arena.doubles(ld, rows)
        self.waiting = self.arena.doubles(self.n_contrasts * WAITING, ld)
        self.own, self.work = self.arena.doubles(2 * widest, widest), self.arena.doubles(40, rows)

    cdef void prepare(self, const double* factor, const double* contrasts) noexcept nogil:
        """From U, and contrasts that are each a block of their own."""
        cdef int64_t i, n = self.width, ld = self.ld
        cdef double* row
        cdef double scale
        memset(self.root, 0, ld * ld * sizeof(double))
        for i in range(n):
            self.root[i * ld + i] = 1
            solve_lower(n - i, factor + i * ld + i, ld, self.root + i * ld + i)
        for i in range(self.n_blocks):
            row = self.contrasts + i * ld
            vec.combine(n, contrasts + i * n, 1, self.root, ld, row)
            scale = 1 / sqrt(dot(n, row, row))
            vec.scale_rows(1, &scale, row, ld)

    cdef int64_t rotate(self, const double* a, int64_t m) noexcept nogil:
        """Makes the rows of `z` orthogonal, which diagonalizes H."""
        cdef int64_t j, n = self.width, ld = self.ld
        for j in range(m):
            self.z[j * ld + n] = a[j * ld + n]
        orthogonalize(m, self.z, n, ld, self.eigenvalues)
        for j in range(m):
            self.along[j], self.z[j * ld + n] = self.z[j * ld + n], 0
        return m

    cdef int64_t compress(self, const double* a, int64_t m) noexcept nogil:
        """For a cluster of more rows than columns: p orthogonal rows with the same Z'Z and Z'r."""
        cdef int64_t j, k, n = self.width, ld = self.ld
        cdef lapack_int size = n, lead = ld, room = 39 * ld, info = 0
        cdef double norm
        memset(self.gram, 0, ld * ld * sizeof(double))
        vec.cross(m, a, ld, a, ld, True, self.gram)
        mirror(n + 1, self.gram, ld)
        vec.combine(n, self.gram + n * ld, 1, self.root, ld, self.work)
        for j in range(n):
            vec.combine(n, self.gram + j * ld, 1, self.root, ld, self.z + j * ld)
        for j in range(n):
            vec.combine(n, self.root + j, ld, self.z, ld, self.gram + j * ld)
        dsyev("V", "L", &size, self.gram, &lead, self.eigenvalues, self.work + ld, &room, &info)
        for j in range(n):
            norm = NAN if info else sqrt(max(self.eigenvalues[j], 0.0))
            self.along[j] = dot(n, self.gram + j * ld, self.work) / norm if norm > 1e-9 else 0
            for k in range(ld):
                self.z[j * ld + k] = norm * self.gram[j * ld + k] if k < n else 0
        return n

    cdef void expand_inflation(self, int64_t m, double leverage) noexcept nogil:
        """F = sum of (power)_k H^k / k!, by Horner's rule. The leverage bounds H's eigenvalues."""
        cdef int64_t j, k, lm = padded(m), terms = 0
        cdef double scale
        if self.power and leverage > SERIES_ERROR:
            terms = <int64_t> (log(SERIES_ERROR) / log(leverage))
        memset(self.inflation, 0, m * lm * sizeof(double))
        memset(self.hat, 0, m * lm * sizeof(double))
        for j in range(m):
            self.inflation[j * lm + j] = 1
            if terms:
                vec.dots(j + 1, self.z, self.ld, self.z + j * self.ld, self.hat + j * lm)
                for k in range(j):
                    self.hat[k * lm + j] = self.hat[j * lm + k]
        for k in range(terms, 0, -1):
            if k == terms:
                memcpy(self.gram, self.hat, m * lm * sizeof(double))
            else:
                memset(self.gram, 0, lm * lm * sizeof(double))
                vec.cross(m, self.hat, lm, self.inflation, lm, False, self.gram)
            scale = (self.power + k - 1) / k
            for j in range(m * lm):
                self.inflation[j] = scale * self.gram[j]
            for j in range(m):
                self.inflation[j * lm + j] += 1

    cdef int64_t decompose(self, const double* a, int64_t m, double* leverage_out) noexcept nogil:
        """Fills `z`, `along` and `inflation` for one cluster, and returns the rows of `z`."""
        cdef int64_t j, rank, n = self.width, ld = self.ld
        cdef double free, own, leverage = 0
        vec.multiply_upper(m if m <= self.rows else 0, n, a, self.root, ld, self.z)
        for j in range(m if m <= self.rows else 0):
            vec.dots(1, self.z + j * ld, ld, self.z + j * ld, &own)
            leverage += own
            self.along[j] = a[j * ld + n]
        self.is_diagonal = m > self.rows or not leverage < SMALL_LEVERAGE
        if not self.is_diagonal:
            self.expand_inflation(m, leverage)
            leverage_out[0] = leverage
            return m
        rank = self.rotate(a, m) if m <= max(n, 8) else self.compress(a, m)
        leverage_out[0] = 0
        for j in range(rank):
            leverage_out[0] += self.eigenvalues[j]
            free = 1 - self.eigenvalues[j]
            self.inflation[j] = 0 if free < ALONE else (
                1 if self.power == 0 else 1 / free if self.power == 1 else 1 / sqrt(free)
            )
        return rank

    cdef void inflate(self, int64_t rank, double* values) noexcept nogil:
        """values = F values"""
        cdef int64_t k
        if self.is_diagonal:
            for k in range(rank):
                values[k] *= self.inflation[k]
        elif self.power:
            vec.combine(rank, values, 1, self.inflation, padded(rank), self.work)
            memcpy(values, self.work, rank * sizeof(double))

    cdef void find_outer(self, int64_t rank) noexcept nogil:
        """L and O, for all the contrasts."""
        cdef int64_t j, k, count = self.n_contrasts, ld = self.ld, lm = padded(rank)
        cdef double* plain = self.loadings + padded(count) * self.rows
        cdef bint is_inflated = self.power and not self.is_diagonal
        if not is_inflated:
            plain = self.loadings
        if count < FEW_CONTRASTS:
            for k in range(count):
                vec.dots(rank, self.z, ld, self.contrasts + k * ld, plain + k * lm)
        else:
            for k in range(self.width):
                for j in range(lm):
                    self.turned[k * lm + j] = self.z[j * ld + k] if j < rank else 0
            vec.multiply(count, self.width, self.contrasts, ld, self.turned, lm, plain)
        if is_inflated:
            vec.multiply(count, rank, plain, lm, self.inflation, lm, self.loadings)
        for k in range(count if self.is_diagonal else 0):
            self.inflate(rank, self.loadings + k * lm)
        vec.multiply(count, rank, self.loadings, lm, self.z, ld, self.outer)

    cdef void block_terms(self, int64_t block, int64_t rank) noexcept nogil:
        """Leaves in `own` the lower triangles of P_ii and then of O O'."""
        cdef int64_t s, t, k, ld = self.ld, q = self.blocks[block + 1] - self.blocks[block]
        cdef const double* loadings = self.loadings + self.blocks[block] * padded(rank)
        cdef const double* outer = self.outer + self.blocks[block] * ld
        cdef const double* loading
        cdef const double* other
        cdef double own, shared
        for s in range(q):
            loading = loadings + s * padded(rank)
            for t in range(s + 1):
                other = loadings + t * padded(rank)
                vec.dots(1, outer + s * ld, ld, outer + t * ld, &shared)
                if self.is_diagonal:
                    # Near a leverage of 1, the difference below would lose its digits.
                    own = 0
                    for k in range(rank):
                        own += loading[k] * other[k] * (1 - self.eigenvalues[k])
                else:
                    own = dot(rank, loading, other) - shared
                self.own[s * q + t], self.own[(q + s) * q + t] = own, shared

    cdef void add_moments(self, int64_t rank) noexcept nogil:
        """For each block: trace(P_ii); its share of v, less what the sum over all pairs will
        count for i = j; two unused places; and vec(O) vec(O)'."""
        cdef int64_t b, s, t, q, size
        cdef double* moments = self.moments
        cdef double own, shared, own_trace, shared_trace
        for b in range(self.n_blocks):
            q = self.blocks[b + 1] - self.blocks[b]
            size = between_size(q, self.ld)
            self.block_terms(b, rank)
            own_trace = shared_trace = 0
            for s in range(q):
                for t in range(s + 1):
                    own, shared = self.own[s * q + t], self.own[(q + s) * q + t] if size else 0
                    moments[1] += (1 if s == t else 2) * (own * own - shared * shared)
                own_trace += own
                shared_trace += shared
            moments[0] += own_trace
            moments[1] += own_trace * own_trace - shared_trace * shared_trace
            memcpy(self.waiting + self.blocks[b] * self.ld * WAITING + self.n_waiting * size,
                   self.outer + self.blocks[b] * self.ld, size * sizeof(double))
            moments += 4 + size * size
        self.n_waiting += 1
        if self.n_waiting == WAITING:
            self.add_waiting()

    cdef void add_waiting(self) noexcept nogil:
        cdef int64_t b, size
        cdef double* moments = self.moments
        cdef const double* rows
        for b in range(self.n_blocks):
            size = between_size(self.blocks[b + 1] - self.blocks[b], self.ld)
            rows = self.waiting + self.blocks[b] * self.ld * WAITING
            vec.cross(self.n_waiting, rows, size, rows, size, True, moments + 4)
            moments += 4 + size * size
        self.n_waiting = 0

    cdef void run(self, Tile tile, const Model* model, const Point* point, int64_t first,
                  int64_t last, double* by_cluster_out, double* terms_out) noexcept nogil:
        """Adds up `meat` = sum(u u') and `moments`, over a run of clusters.

        A row of `by_cluster_out` (or NULL) gets u, trace(H) and |F r|^2. With `terms_out`, the
        moments give way to a row of the first block's P_ii and O for each cluster.
        """
        cdef int64_t i, j, m, rank, n = self.width, ld = self.ld
        cdef int64_t q = self.blocks[1] if self.n_blocks else 0
        cdef const double* a
        cdef double* score
        cdef double squares, leverage
        memset(self.meat, 0, ld * ld * sizeof(double))
        memset(self.moments, 0, self.n_moments * sizeof(double))
        tile.begin(model, point, first)
        while tile.advance(last):
            tile.whiten_all(tile.a, ld)
            for i in range(tile.first, tile.last):
                a, m = tile.a + offset_in_tile(tile, i) * ld, size_of(model, i)
                rank, score = self.decompose(a, m, &leverage), tile.scores + (i - tile.first) * ld
                squares = -dot(rank, self.along, self.along)
                self.inflate(rank, self.along)
                vec.combine(rank, self.along, 1, self.z, ld, score)
                self.find_outer(rank)
                if terms_out == NULL:
                    self.add_moments(rank)
                else:
                    self.block_terms(0, rank)
                    memcpy(terms_out, self.own, q * q * sizeof(double))
                    memcpy(terms_out + q * q, self.outer, q * ld * sizeof(double))
                    terms_out += q * (q + ld)
                if by_cluster_out != NULL:
                    for j in range(m):
                        squares += a[j * ld + n] * a[j * ld + n]
                    memcpy(by_cluster_out, score, n * sizeof(double))
                    by_cluster_out[n] = leverage
                    by_cluster_out[n + 1] = squares + dot(rank, self.along, self.along)
                    by_cluster_out += n + 2
            vec.cross(tile.last - tile.first, tile.scores, ld, tile.scores, ld, True, self.meat)
        self.add_waiting()

    cdef double left_out_squares(self, Tile tile, const Model* model,
                                 const Point* point) noexcept nogil:
        """The sum of |F r|^2, for a power of 1."""
        cdef int64_t i, count
        cdef double total = 0
        tile.begin(model, point, 0)
        while tile.advance(model.whitening.n_clusters):
            tile.whiten_all(tile.a, self.ld)
            i = tile.first
            while i < tile.last:
                count = min(LANES, tile.last - i)
                total += self.left_out_in_lanes(tile, i, count)
                i += count
        return total

    cdef double left_out_in_lanes(self, Tile tile, int64_t first, int64_t count) noexcept nogil:
        """Factors I - H with a cluster in each lane, unless it is large or nearly singular."""
        cdef double[LANES * LANE_ROWS * LANE_ROWS] rest
        cdef double[LANES * LANE_ROWS] residuals, work
        cdef double[LANES] least
        cdef double* packs = self.packs
        cdef double* z = self.z
        cdef double* row
        cdef int64_t j, k, lane, m, size = 0, n = self.width, ld = self.ld
        cdef const double* a
        cdef double total = 0, own
        cdef bint is_safe
        for lane in range(count):
            m = size_of(&tile.model, first + lane)
            size = max(size, m if m <= min(LANE_ROWS, self.rows) else 0)
        memset(self.packs, 0, LANES * size * n * sizeof(double))
        memset(residuals, 0, LANES * size * sizeof(double))
        for lane in range(count):
            a = tile.a + offset_in_tile(tile, first + lane) * ld
            m = size_of(&tile.model, first + lane)
            vec.multiply_upper(m if m <= size else 0, n, a, self.root, ld, z)
            for j in range(m if m <= size else 0):
                for k in range(n):
                    packs[(j * n + k) * LANES + lane] = z[j * ld + k]
                residuals[j * LANES + lane] = a[j * ld + n]
        for j in range(size):
            row = rest + j * (j + 1) // 2 * LANES
            vec.dot_packs(j + 1, n, packs, n, packs + j * n * LANES, row)
            for k in range((j + 1) * LANES):
                row[k] = -row[k]
            for lane in range(LANES):
                row[j * LANES + lane] += 1
        vec.factor_packs(size, rest, work, least)
        vec.solve_packs(size, rest, 1, 0, residuals)
        for lane in range(count):
            m, own = size_of(&tile.model, first + lane), 0
            is_safe = m <= size
            for j in range(size):
                own += residuals[j * LANES + lane] * residuals[j * LANES + lane]
                is_safe &= 0 < rest[j * (j + 3) // 2 * LANES + lane] < 1 / SAFE_PIVOT
            a = tile.a + offset_in_tile(tile, first + lane) * ld
            total += own if is_safe else self.left_out_alone(a, m)
        return total

    cdef double left_out_alone(self, const double* a, int64_t m) noexcept nogil:
        cdef double leverage
        cdef int64_t k, rank = self.decompose(a, m, &leverage)
        cdef double total = -dot(rank, self.along, self.along)
        self.inflate(rank, self.along)
        for k in range(m):
            total += a[k * self.ld + self.width] * a[k * self.ld + self.width]
        return total + dot(rank, self.along, self.along)

    cdef void summarize(self, const double* moments, double* bias_out,
                        double* df_out) noexcept nogil:
        """For each block: the expected sandwich over the true variance, and its df."""
        cdef int64_t b, q, s, t, i, j, size, ld = self.ld
        cdef double value, variance
        cdef const double* block
        for b in range(self.n_blocks):
            q = self.blocks[b + 1] - self.blocks[b]
            size = between_size(q, ld)
            variance = moments[1]
            for s in range(q if size else 0):
                for t in range(s, q):
                    block = moments + 4 + s * ld * size + t * ld
                    for i in range(ld):
                        for j in range(i if s == t else 0, ld):
                            value = block[i * size + j]
                            if s == t:
                                variance += (2 if i == j else 4) * value * value
                            else:
                                variance += 2 * value * (value + block[j * size + i])
            bias_out[b] = moments[0] / q
            df_out[b] = (q + 1) * moments[0] * moments[0] / (q * variance)
            moments += 4 + size * size

    def walk(self, Problem problem not None, point, root not None, contrasts not None,
             int64_t first, int64_t last, bint with_terms=False):
        """One walk over a run of clusters, given inverse(U) and the contrasts times it.

        Returns the moments; u, trace(H) and |F r|^2 by cluster; and if asked for, by cluster the
        lower triangle of P_ii (q x q) and O (q x p).
        """
        cdef const Model* model = &problem.model
        cdef int64_t i, n = self.width, ld = self.ld, count = self.blocks[self.n_blocks]
        cdef int64_t q = count if with_terms else 0
        require(model.matrix.width == n, "a problem of the same width")
        require(0 <= first < last <= model.whitening.n_clusters, "a run of clusters")
        require(not with_terms or self.n_blocks == 1, "one block for the terms")
        cdef Tile tile = new_tile(model)
        cdef const Point* at = read_point(tile.arena, model, point)
        cdef const double* given = tile.arena.matrix(root, n, n, "root")
        for i in range(n):
            memcpy(self.root + i * ld, given + i * n, n * sizeof(double))
        given = tile.arena.matrix(contrasts, count, n, "contrasts")
        for i in range(count):
            memcpy(self.contrasts + i * ld, given + i * n, n * sizeof(double))
        rows, terms = np.empty((last - first, n + 2)), np.empty((last - first, q * (q + ld)))
        moments = np.empty(self.n_moments + 1)
        cdef double[:, ::1] rows_out = rows, terms_out = terms
        cdef double[::1] moments_out = moments
        with nogil:
            self.run(tile, model, at, first, last, &rows_out[0, 0], &terms_out[0, 0] if q else NULL)
            memcpy(&moments_out[0], self.moments, self.n_moments * sizeof(double))
        return (
            moments[:self.n_moments], rows[:, :n], rows[:, n], rows[:, n + 1],
            terms[:, :q * q].reshape(len(rows), q, q),
            terms[:, q * q:].reshape(len(rows), q, ld)[:, :, :n],
        )

    def reference(self, moments not None):
        """The bias and degrees of freedom of each block, from moments summed over walks."""
        cdef Arena arena = Arena()
        result = np.empty((2, self.n_blocks))
        cdef double[:, ::1] out = result
        if self.n_blocks:
            self.summarize(arena.vector(moments, self.n_moments, "moments"), &out[0, 0], &out[1, 0])
        return result
