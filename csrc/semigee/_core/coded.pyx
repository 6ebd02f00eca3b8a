"""A pass's sums for coded columns, from only the levels that each cluster has.

With G those columns, A the others and R the correlation, G' inverse(R) A adds one row of
inverse(R) A for each code. G' inverse(R) G is a sum over rows under independence, less one outer
product if R is exchangeable. Otherwise the cluster's own few columns are written out and whitened.
"""

from libc.string cimport memcpy, memset

from .columns cimport Matrix, place_of_uncoded
from .linalg cimport add_scaled
from .problem cimport BY_SIZE, CodedWork, offset_in_tile, size_of
from .splines cimport code_of, value_of
from .vector cimport padded, vec
from .whiten cimport EXCHANGEABLE, INDEPENDENT, Whitening, whiten, whiten_transposed


cdef void begin_coded(Tile tile) noexcept nogil:
    cdef int64_t ld = tile.model.matrix.ld, count = 2 + tile.model.n_sizes
    memset(tile.coded.rest, 0, count * ld * ld * sizeof(double))
    memset(tile.coded.mixed, 0, count * tile.whole.coded_width * ld * sizeof(double))


cdef inline void add_upper(double* matrix, int64_t ld, int64_t i, int64_t j,
                           double value) noexcept nogil:
    matrix[min(i, j) * ld + max(i, j)] += value


cdef inline int64_t read_row(const Matrix* whole, int64_t row, double slope,
                             CodedWork* work) noexcept nogil:
    """Fills `columns` and `values`, and returns their number."""
    cdef int64_t k, code, count = 0, first = 0
    for k in range(whole.n_coded):
        code = code_of(whole.curves + k, row)
        if code >= 0:
            work.columns[count] = first + code
            work.values[count] = slope * value_of(whole.curves + k, row)
            count += 1
        first += whole.curves[k].width
    return count


cdef void add_whitened(Tile tile, int64_t cluster, int64_t n_present,
                       double* out) noexcept nogil:
    """G' inverse(R) G of one cluster, for any correlation."""
    cdef CodedWork* work = tile.coded
    cdef int64_t j, k, count, lg = padded(n_present), at = offset_in_tile(tile, cluster)
    cdef int64_t m = size_of(&tile.model, cluster)
    memset(work.local, 0, m * lg * sizeof(double))
    memset(work.products, 0, lg * lg * sizeof(double))
    for j in range(m):
        count = read_row(tile.whole, tile.first_row + at + j, tile.slope[at + j], work)
        for k in range(count):
            work.local[j * lg + work.slots[work.columns[k]] - 1] = work.values[k]
    whiten(&tile.model.whitening, cluster, work.local, lg, tile.work)
    vec.cross(m, work.local, lg, work.local, lg, True, work.products)
    for j in range(n_present):
        for k in range(j, n_present):
            add_upper(out, tile.whole.ld, work.present[j], work.present[k],
                      work.products[j * lg + k])


cdef inline void add_outer(const CodedWork* work, int64_t n_present, const double* values,
                           double factor, double* out, int64_t ld) noexcept nogil:
    cdef int64_t j, k
    for j in range(n_present):
        for k in range(j, n_present):
            add_upper(out, ld, work.present[j], work.present[k], factor * values[j] * values[k])


cdef void add_cluster(Tile tile, int64_t n_present, const double* coded, const double* rest,
                      int64_t which, double* matrices_out) noexcept nogil:
    """The outer product of a cluster's vector, wherever it involves its `coded` entries."""
    cdef const Matrix* whole = tile.whole
    cdef int64_t k, ld = tile.model.matrix.ld, first = whole.intercept + whole.n_linear
    add_outer(tile.coded, n_present, coded, 1,
              matrices_out + (which * whole.ld + first) * whole.ld + first, whole.ld)
    for k in range(n_present):
        add_scaled(ld, coded[k], rest,
                   tile.coded.mixed + (which * whole.coded_width + tile.coded.present[k]) * ld)


cdef inline int64_t only_level(const Matrix* whole, int64_t row, int64_t m) noexcept nogil:
    """The one indicator that all these rows have, as a subject's own factor gives them; or -1."""
    cdef int64_t j
    cdef bint is_same = whole.n_coded == 1 and whole.curves.by == NULL
    for j in range(row + 1, row + m if is_same else row):
        is_same &= whole.curves.x[j] == whole.curves.x[row]
    return code_of(whole.curves, row) if is_same else -1


cdef void add_coded_tile(Tile tile, bint has_whitened, double* matrices_out) noexcept nogil:
    """From a tile with its clusters' scores, if the meat is wanted. One that `has_whitened` none of
    its rows gives only the score and the meat."""
    cdef CodedWork* work = tile.coded
    cdef const Matrix* whole = tile.whole
    cdef const Whitening* w = &tile.model.whitening
    cdef int64_t i, j, k, other, m, at, count, slot, level, n_present
    cdef int64_t n = tile.model.matrix.width, ld = tile.model.matrix.ld
    cdef int64_t corner = (whole.intercept + whole.n_linear) * (whole.ld + 1)
    cdef bint in_full = not tile.point.knows_information
    cdef bint by_size = tile.point.mode == BY_SIZE
    cdef bint whitened = has_whitened and w.kind != INDEPENDENT and not by_size
    cdef bint by_rows = in_full and (w.kind == EXCHANGEABLE or not whitened)
    cdef double rho = w.rho if whitened and w.kind == EXCHANGEABLE else 0, within = 1 / (1 - rho)
    cdef double* weighted = work.weighted if whitened else tile.a
    cdef double* information_out = matrices_out
    cdef double value, total, squares, score, one = 1
    # The residuals times the inverse correlation.
    cdef const double* pulls = weighted + n if has_whitened else tile.pulls()
    cdef int64_t step = ld if has_whitened else 1
    if whitened:
        memcpy(weighted, tile.a, tile.n_rows * ld * sizeof(double))
    for i in range(tile.first, tile.last):
        at, m, n_present = offset_in_tile(tile, i), size_of(&tile.model, i), 0
        if whitened:
            whiten_transposed(w, i, weighted + at * ld, ld, tile.work)
        level = only_level(whole, tile.first_row + at, m)
        if level >= 0:
            value, total, squares, score = value_of(whole.curves, tile.first_row + at), 0, 0, 0
            for j in range(at, at + m):
                total, squares = total + tile.slope[j], squares + tile.slope[j] * tile.slope[j]
                score += tile.slope[j] * pulls[j * step]
            n_present, work.present[0], work.slots[level] = 1, level, 1
            work.totals[0], work.scores[0] = value * total, value * score
            if in_full:
                vec.combine(m, tile.slope + at, 1, weighted + at * ld, ld, tile.work)
                add_scaled(ld, value, tile.work, work.mixed + level * ld)
            information_out[corner + level * (whole.ld + 1)] += (
                within * value * value * squares if by_rows else 0
            )
        for j in range(at, at + m if level < 0 else at):
            count = read_row(whole, tile.first_row + j, tile.slope[j], work)
            for k in range(count):
                slot = work.slots[work.columns[k]] - 1
                if slot < 0:
                    slot, n_present = n_present, n_present + 1
                    work.slots[work.columns[k]], work.present[slot] = n_present, work.columns[k]
                    work.totals[slot] = work.scores[slot] = 0
                work.totals[slot] += work.values[k]
                work.scores[slot] += work.values[k] * pulls[j * step]
                if in_full:
                    vec.add_multiple(ld, work.values[k], weighted + j * ld,
                                     work.mixed + work.columns[k] * ld)
                for other in range(k + 1 if by_rows else 0):
                    information_out[corner + work.columns[other] * whole.ld + work.columns[k]] += (
                        within * work.values[other] * work.values[k]
                    )
        if by_rows and rho:
            add_outer(work, n_present, work.totals, -within * rho / (1 + (m - 1) * rho),
                      information_out + corner, whole.ld)
        elif in_full and not by_rows and n_present:
            add_whitened(tile, i, n_present, information_out + corner)
        if tile.point.wants_meat:
            add_cluster(tile, n_present, work.scores, tile.scores + (i - tile.first) * ld, 1,
                        matrices_out)
        for k in range(tile.model.n_sizes if by_size else 0):
            if tile.model.sizes[k] == m:
                vec.combine(m, &one, 0, tile.a + at * ld, ld, work.weighted)
                add_cluster(tile, n_present, work.totals, work.weighted, 2 + k, matrices_out)
        for k in range(n_present):
            work.slots[work.present[k]] = 0
            work.mixed[work.present[k] * ld + n] += 0 if in_full else work.scores[k]


cdef void finish_coded(Tile tile, double* matrices_out) noexcept nogil:
    """Puts the sums that involve the other columns in their places."""
    cdef const Matrix* whole = tile.whole
    cdef int64_t which, i, j, n = tile.model.matrix.width, ld = tile.model.matrix.ld
    cdef int64_t first = whole.intercept + whole.n_linear
    cdef double* out
    for which in range(2 + tile.model.n_sizes):
        out = matrices_out + which * whole.ld * whole.ld
        for j in range(n + 1):
            for i in range(j + 1):
                add_upper(out, whole.ld, place_of_uncoded(whole, i), place_of_uncoded(whole, j),
                          tile.coded.rest[(which * ld + i) * ld + j])
            for i in range(whole.coded_width):
                add_upper(out, whole.ld, first + i, place_of_uncoded(whole, j),
                          tile.coded.mixed[(which * whole.coded_width + i) * ld + j])
