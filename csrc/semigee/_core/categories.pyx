"""The covariance of a cluster's categorical responses (Touloumis, Agresti and Kateri, GEE for
multinomial responses using a local odds ratios parameterization).

A row has J probabilities, and for each of its J - 1 equations a score for each category, with mean
zero. Between two rows, the table of joint probabilities is exp(association j k), scaled
proportionally until it has both rows' margins.
"""

import numpy as np

from libc.math cimport exp, sqrt
from libc.stdint cimport int64_t

from .arena cimport Arena, allow_interrupt, check_starts, require
from .family cimport Family, inverse_link, read_family
from .vector cimport LANES, prefetch, vec

cdef enum:
    BLOCK = 128

# Probabilities are kept above this, where a working residual would otherwise be infinite.
cdef double SMALLEST = 1e-10
SMALLEST_CHANCE = SMALLEST


cdef struct Tables:
    # Of a pair of rows in each lane.
    int64_t size, count
    const double* seed
    double* first          # the margins
    double* second
    double* work
    double* cells


cdef Tables new_tables(Arena arena, int64_t size, double association) except *:
    cdef double* seed = arena.doubles(size, size)
    cdef int64_t j, k, step = size * LANES
    cdef double* memory = arena.doubles(4 + size, step)
    for j in range(size):
        for k in range(size):
            seed[j * size + k] = exp(-0.5 * association * (j - k) * (j - k))
    return Tables(size, 0, seed, memory, memory + step, memory + 2 * step, memory + 4 * step)


cdef inline void add_pair(Tables* t, const double* first, const double* second) noexcept nogil:
    cdef int64_t j
    for j in range(t.size):
        t.first[j * LANES + t.count], t.second[j * LANES + t.count] = first[j], second[j]
    t.count += 1


cdef int64_t fit_cells(Tables* t) noexcept nogil:
    """Returns the number of pairs, and begins anew."""
    cdef int64_t j, lane, count = t.count
    for lane in range(count, LANES):
        for j in range(t.size):
            t.first[j * LANES + lane] = t.first[j * LANES]
            t.second[j * LANES + lane] = t.second[j * LANES]
    vec.fit_tables(t.size, t.seed, t.first, t.second, t.work, t.cells)
    t.count = 0
    return count


def expected_products(const double[:, ::1] first not None, const double[:, ::1] second not None,
                      double association):
    """The mean of j k in the table that is fitted to each pair of margins."""
    cdef int64_t i, j, pair, size = first.shape[1]
    require(first.shape[0] == second.shape[0] and second.shape[1] == size > 0, "pairs of margins")
    cdef Arena arena = Arena()
    cdef Tables t = new_tables(arena, size, association)
    result = np.zeros(first.shape[0])
    cdef double[::1] out = result
    with nogil:
        for i in range(first.shape[0]):
            add_pair(&t, &first[i, 0], &second[i, 0])
            for pair in range(fit_cells(&t) if t.count == LANES or i + 1 == first.shape[0] else 0):
                for j in range(size * size):
                    out[i - i % LANES + pair] += j // size * (j % size) * t.cells[j * LANES + pair]
    return result


def pair_margins(const int64_t[::1] starts not None, visits not None, int64_t n_visits,
                 categories not None, int64_t size, weights):
    """Over the pairs of rows in a cluster, each with any weight of its later row: the counts of the
    later row's categories and of the earlier one's, by both visits; and the sum of j k."""
    cdef Arena arena = Arena()
    cdef int64_t i, r, s, at, n = starts[starts.shape[0] - 1]
    check_starts(starts)
    cdef const int64_t* visit = arena.index(visits, n, n_visits, "visits")
    cdef const int64_t* y = arena.index(categories, n, size, "categories")
    cdef const double* given = arena.vector(weights, n, "weights")
    cdef double weight, products = 0
    result = np.zeros((2, n_visits * n_visits, size))
    cdef double[:, :, ::1] out = result
    with nogil:
        for i in range(starts.shape[0] - 1):
            for r in range(starts[i], starts[i + 1]):
                weight = given[r] if given != NULL else 1
                for s in range(starts[i], r):
                    at = visit[r] * n_visits + visit[s]
                    out[0, at, y[r]] += weight
                    out[1, at, y[s]] += weight
                    products += weight * y[r] * y[s]
    return result, products


cdef struct Row:
    # A response of k + 1 categories.
    int64_t k
    bint is_ordinal
    double* chances
    double* above          # ordinal: P(Y > j), ...
    double* slopes         # ... and its derivative in the j-th linear predictor


cdef inline void keep_positive(Row* row) noexcept nogil:
    cdef int64_t j
    cdef double total = 0
    for j in range(row.k + 1):
        row.chances[j] = max(row.chances[j], SMALLEST)
        total += row.chances[j]
    total = 1 / total
    for j in range(row.k + 1):
        row.chances[j] *= total


cdef void find_chances(const Family* family, Row row, int64_t n, const double* eta,
                       double* work) noexcept nogil:
    """For n rows from this one on. `work` holds n (k + 1) doubles."""
    cdef int64_t i, j, k = row.k
    cdef double total
    if row.is_ordinal:
        for i in range(n * k):
            work[i] = -eta[i]
        inverse_link(family.link, n * k, work, row.above, row.slopes)
    for i in range(n):
        if row.is_ordinal:
            for j in range(k + 1):
                row.chances[j] = (row.above[j] if j < k else 1) - (row.above[j - 1] if j else 0)
        else:
            total = 0
            for j in range(k):
                total = max(total, eta[i * k + j])
            for j in range(k + 1):
                row.chances[j] = (eta[i * k + j - 1] if j else 0) - total
            vec.exp(k + 1, row.chances)
            total = 0
            for j in range(k + 1):
                total += row.chances[j]
            for j in range(k + 1):
                row.chances[j] /= total
        keep_positive(&row)
        total = 0
        for j in range(k - 1, -1 if row.is_ordinal else k, -1):
            total += row.chances[j + 1]
            row.above[j], row.slopes[j] = total, max(row.slopes[j], 0.1 * SMALLEST)
        row = row_after(row, 1)


cdef inline Row row_after(Row row, int64_t n) noexcept nogil:
    return Row(row.k, row.is_ordinal, row.chances + n * (row.k + 1), row.above + n * row.k,
               row.slopes + n * row.k)


cdef inline double score(const Row* row, int64_t equation, int64_t category) noexcept nogil:
    """Its mean is zero, and rises at rate 1 in its own linear predictor and in no other."""
    if row.is_ordinal:
        return ((category > equation) - row.above[equation]) / row.slopes[equation]
    return ((category == equation + 1) - (category == 0)) / row.chances[category]


cdef void whiten_alone(const Row* row, double* out) noexcept nogil:
    """The triangle that whitens one row's scores, from the regression of each on those before.

    The indicators of Y > j are a Markov chain, so an ordinal score needs only the last one.
    """
    cdef int64_t i, j
    cdef double before = 1 if row.is_ordinal else row.chances[0], root, kept
    for j in range(row.k):
        if row.is_ordinal:
            kept = row.above[j] / before
            root, before = 1 / sqrt(kept * row.chances[j]), row.above[j]
            for i in range(j):
                out[i] = -kept * root * row.slopes[i] if i == j - 1 else 0
            out[j] = root * row.slopes[j]
        else:
            root = sqrt(row.chances[j + 1] * before / (row.chances[j + 1] + before))
            for i in range(j):
                out[i] = -root * row.chances[i + 1] / before
            out[j], before = root, before + row.chances[j + 1]
        out += j + 1


cdef inline void write_block(int64_t n, const double* cells, int64_t later, int64_t earlier,
                             const double* scales, double* out) noexcept nogil:
    cdef int64_t a, b, line = later * n
    cdef const double* others = scales + earlier * n
    cdef double scale
    out += (line * (line + 1) >> 1) + earlier * n
    for a in range(n):
        scale = scales[line + a]
        for b in range(n):
            out[b] = scale * others[b] * cells[((a + 1) * (n + 1) + 1 + b) * LANES]
        prefetch(out, 8192)
        out += line + a + 1


cdef void cross_pairs(Tables* t, bint is_ordinal, const int64_t* later, const int64_t* earlier,
                      const double* scales, double* out) noexcept nogil:
    """Writes the blocks between these pairs of rows into the packed triangle."""
    cdef int64_t pair, n = t.size - 1, count = fit_cells(t)
    if is_ordinal:
        vec.ordinal_products(t.size, t.cells)
    else:
        vec.nominal_products(t.size, t.first, t.second, t.cells)
    for pair in range(count):
        # With a constant size, the loops unroll.
        if n == 4:
            write_block(4, t.cells + pair, later[pair], earlier[pair], scales, out)
        elif n == 3:
            write_block(3, t.cells + pair, later[pair], earlier[pair], scales, out)
        else:
            write_block(n, t.cells + pair, later[pair], earlier[pair], scales, out)


cdef void own_block(const Row* row, int64_t first, double* scales_out, double* out) noexcept nogil:
    """The covariance of a row's scores, from line `first` of the triangle on. An ordinal score is
    an indicator times its scale."""
    cdef int64_t a, b
    cdef double below = 0
    cdef double* own
    for a in range(row.k):
        scales_out[a] = 1 / row.slopes[a] if row.is_ordinal else 1
        own, below = out + (first + a) * (first + a + 1) // 2 + first, 0
        for b in range(a + 1):
            below += row.chances[b]
            if row.is_ordinal:
                own[b] = row.above[a] * below * scales_out[a] * scales_out[b]
            else:
                own[b] = 1 / row.chances[0] + (1 / row.chances[a + 1] if a == b else 0)


cdef void cluster_covariance(Row first, int64_t m, Tables* tables, double* scales,
                             double* out) noexcept nogil:
    """The lower triangle of the scores' covariance, packed by rows."""
    cdef int64_t r, s
    cdef int64_t[LANES] later, earlier
    cdef Row own
    for r in range(m):
        own = row_after(first, r)
        own_block(&own, r * first.k, scales + r * first.k, out)
        for s in range(r):
            later[tables.count], earlier[tables.count] = r, s
            add_pair(tables, own.chances, first.chances + s * tables.size)
            if tables.count == LANES or s == m - 2:
                cross_pairs(tables, first.is_ordinal, later, earlier, scales, out)


def linearize(tuple codes, bint is_ordinal, const double[:, ::1] eta not None,
              const double[:] observed not None, double[:, ::1] response_out not None,
              double[::1] packed_out not None, const int64_t[::1] starts=None,
              double association=0):
    """The working responses of these rows, and triangles for their residuals.

    With the `starts` of clusters, each cluster gets its covariance. Otherwise the rows are
    independent, and each gets the triangle that whitens it.
    """
    cdef Family family = read_family(codes)
    cdef int64_t i, j, m, row = 0, cluster = 0, at = 0, n = eta.shape[0], k = eta.shape[1]
    cdef bint alone = starts is None
    cdef int64_t most = BLOCK if alone else check_starts(starts)
    require(observed.shape[0] == response_out.shape[0] == n and response_out.shape[1] == k > 0
            and (alone or starts[starts.shape[0] - 1] == n), "whole rows")
    sizes = k if alone else k * np.diff(starts)
    require(packed_out.shape[0] == np.sum(sizes * (sizes + 1) // 2) * (n if alone else 1), "room")
    for i in range(n):
        if not 0 <= observed[i] <= k:
            require(False, "numbers of categories")
    cdef Arena arena = Arena()
    cdef Tables tables = new_tables(arena, k + 1, association)
    cdef double* work = arena.doubles(most, k + 1)
    cdef Row own, first = Row(k, is_ordinal, arena.doubles(most, k + 1), arena.doubles(most, k),
                              arena.doubles(most, k))
    cdef double spent = 0
    with nogil:
        while row < n:
            m = min(BLOCK, n - row) if alone else starts[cluster + 1] - starts[cluster]
            allow_interrupt(&spent, (m if alone else 50 * m * m) * k * k)
            find_chances(&family, first, m, &eta[row, 0], work)
            for i in range(m):
                own = row_after(first, i)
                for j in range(k):
                    response_out[row + i, j] = eta[row + i, j] + score(
                        &own, j, <int64_t> observed[row + i]
                    )
                if alone:
                    whiten_alone(&own, &packed_out[(row + i) * (k * (k + 1) // 2)])
            if not alone:
                cluster_covariance(first, m, &tables, work, &packed_out[at])
                at += m * k * (m * k + 1) // 2
            row, cluster = row + m, cluster + 1
