"""The covariance of a cluster's categorical responses (Touloumis, Agresti and Kateri, GEE for
multinomial responses using a local odds ratios parameterization).

A row has J probabilities, and for each of its J - 1 equations a score for each category, with mean
zero. Between two rows, the table of joint probabilities is exp(association j k), scaled
proportionally until it has both rows' margins.
"""

import numpy as np

from libc.math cimport exp, fabs, sqrt
from libc.stdint cimport int64_t

from .arena cimport Arena, allow_interrupt, check_starts, require
from .family cimport Family, inverse_link, read_family
from .vector cimport padded, vec

cdef enum:
    MOST_SWEEPS = 2000
    BLOCK = 128
    # Tables that are fitted side by side.
    PAIRS = 16

cdef double MARGIN_ERROR = 1e-11
# Probabilities are kept above this, where a working residual would otherwise be infinite.
cdef double SMALLEST = 1e-10
SMALLEST_CHANCE = SMALLEST


cdef struct Tables:
    # Of up to PAIRS pairs of rows. Each array is categories x PAIRS.
    int64_t size
    const double* seed
    double* first          # the margins
    double* second
    double* rows           # the factors of the seed's rows, and of its columns
    double* columns
    double* totals
    double* work


cdef Tables new_tables(Arena arena, int64_t size, double association) except *:
    cdef double* seed = arena.doubles(padded(size), size)
    cdef int64_t j, k, step = padded(size) * PAIRS
    cdef double* memory = arena.doubles(5 + 2 * size, step)
    for j in range(size):
        for k in range(size):
            seed[j * size + k] = exp(-0.5 * association * (j - k) * (j - k))
    return Tables(size, seed, memory, memory + step, memory + 2 * step, memory + 3 * step,
                  memory + 4 * step, memory + 5 * step)


cdef inline void set_margins(Tables* t, int64_t pair, const double* first,
                             const double* second) noexcept nogil:
    cdef int64_t j
    for j in range(t.size):
        t.first[j * PAIRS + pair], t.second[j * PAIRS + pair] = first[j], second[j]


cdef inline void times_seed(const Tables* t, const double* factors) noexcept nogil:
    vec.multiply(t.size, t.size, t.seed, t.size, factors, PAIRS, t.totals)


cdef void fit_margins(Tables* t, int64_t count) noexcept nogil:
    """Finds the factors of the first `count` pairs. A margin may have zeros."""
    cdef int64_t j, n = t.size * PAIRS
    cdef double* rows = t.rows
    cdef double* columns = t.columns
    cdef const double* first = t.first
    cdef const double* second = t.second
    cdef const double* totals = t.totals
    for j in range(n):
        if j % PAIRS >= count:
            t.first[j], t.second[j] = first[j - j % PAIRS], second[j - j % PAIRS]
        columns[j], rows[j] = second[j], 0
    for _ in range(MOST_SWEEPS):
        times_seed(t, columns)
        j = 0
        while j < n and fabs(rows[j] * totals[j] - first[j]) < MARGIN_ERROR:
            j += 1
        vec.divide(n, first, totals, rows)
        if j == n:
            return
        times_seed(t, rows)
        vec.divide(n, second, totals, columns)


def expected_products(const double[:, ::1] first not None, const double[:, ::1] second not None,
                      double association):
    """The mean of j k in the table that is fitted to each pair of margins."""
    cdef int64_t i, j, k, pair, size = first.shape[1]
    require(first.shape[0] == second.shape[0] and second.shape[1] == size > 0, "pairs of margins")
    cdef Arena arena = Arena()
    cdef Tables t = new_tables(arena, size, association)
    result = np.zeros(first.shape[0])
    cdef double[::1] out = result
    with nogil:
        for i in range(first.shape[0]):
            set_margins(&t, i % PAIRS, &first[i, 0], &second[i, 0])
            if (i + 1) % PAIRS and i + 1 < first.shape[0]:
                continue
            fit_margins(&t, i % PAIRS + 1)
            for pair in range(i % PAIRS + 1):
                for j in range(size):
                    for k in range(size):
                        out[i - i % PAIRS + pair] += j * k * t.seed[j * size + k] * (
                            t.rows[j * PAIRS + pair] * t.columns[k * PAIRS + pair]
                        )
    return result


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


cdef void cross_pairs(Tables* t, int64_t count, const int64_t* later, const int64_t* earlier,
                      const double* scores, double* out) noexcept nogil:
    """Writes the blocks between these pairs of rows into the packed triangle."""
    cdef int64_t a, b, j, pair, line, size = t.size, n = size - 1, step = padded(size) * PAIRS
    cdef double[PAIRS] block
    cdef double* left = t.work + n * step
    cdef double* spare = left + n * step
    cdef const double* own
    cdef const double* other
    cdef double one = 1
    cdef int64_t[PAIRS] places
    fit_margins(t, count)
    for pair in range(count):
        own, other = scores + later[pair] * n * size, scores + earlier[pair] * n * size
        for a in range(n):
            for j in range(size):
                left[a * step + j * PAIRS + pair] = own[a * size + j]
                t.work[a * step + j * PAIRS + pair] = other[a * size + j]
    for b in range(n):
        vec.times(size * PAIRS, t.work + b * step, t.columns, spare)
        times_seed(t, spare)
        vec.times(size * PAIRS, t.totals, t.rows, t.work + b * step)
    for a in range(n):
        for pair in range(count):
            line = later[pair] * n + a
            places[pair] = line * (line + 1) // 2 + earlier[pair] * n
        for b in range(n):
            vec.times(size * PAIRS, left + a * step, t.work + b * step, spare)
            vec.combine(size, &one, 0, spare, PAIRS, block)
            for pair in range(count):
                out[places[pair] + b] = block[pair]


cdef void cluster_covariance(Row first, int64_t m, Tables* tables, double* scores,
                             double* out) noexcept nogil:
    """The lower triangle of the scores' covariance, packed by rows."""
    cdef int64_t r, s, a, b, j, line, count = 0, n = first.k, size = n + 1
    cdef int64_t[PAIRS] later, earlier
    cdef double total
    cdef Row own
    for r in range(m):
        own = row_after(first, r)
        for a in range(n):
            line = r * n + a
            for j in range(size):
                scores[line * size + j] = score(&own, a, j)
            for b in range(r * n, line + 1):
                total = 0
                for j in range(size):
                    total += own.chances[j] * scores[line * size + j] * scores[b * size + j]
                out[line * (line + 1) // 2 + b] = total
        for s in range(r):
            set_margins(tables, count, own.chances, row_after(first, s).chances)
            later[count], earlier[count], count = r, s, count + 1
            if count == PAIRS or s == m - 2:
                cross_pairs(tables, count, later, earlier, scores, out)
                count = 0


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
    cdef double* scores = arena.doubles(most * k, k + 1)
    cdef Row own, first = Row(k, is_ordinal, arena.doubles(most, k + 1), arena.doubles(most, k),
                              arena.doubles(most, k))
    cdef double spent = 0
    with nogil:
        while row < n:
            m = min(BLOCK, n - row) if alone else starts[cluster + 1] - starts[cluster]
            allow_interrupt(&spent, (m if alone else 50 * m * m) * k * k)
            find_chances(&family, first, m, &eta[row, 0], scores)
            for i in range(m):
                own = row_after(first, i)
                for j in range(k):
                    response_out[row + i, j] = eta[row + i, j] + score(
                        &own, j, <int64_t> observed[row + i]
                    )
                if alone:
                    whiten_alone(&own, &packed_out[(row + i) * (k * (k + 1) // 2)])
            if not alone:
                cluster_covariance(first, m, &tables, scores, &packed_out[at])
                at += m * k * (m * k + 1) // 2
            row, cluster = row + m, cluster + 1
