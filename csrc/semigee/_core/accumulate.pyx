"""The fused pass: information, score, sandwich and correlation moments in one walk."""

import numpy as np

from libc.math cimport INFINITY, exp
from libc.string cimport memcpy, memset

from .arena cimport require
from .bands cimport add_banded_products, begin_bands, combine_clusters, finish_bands, suits_bands
from .coded cimport add_coded_tile, begin_coded, finish_coded
from .columns cimport Matrix
from .family cimport BINOMIAL, is_bounded, is_unit_free
from .firth cimport add_firth_term
from .linalg cimport mirror
from .problem cimport (
    BY_SIZE, PLANNED, Problem, Weighting, new_tile, offset_in_tile, read_point, size_of,
)
from .vector cimport vec
from .whiten cimport EXCHANGEABLE, Whitening, gap_before, has_pulls, is_odd_gap


# A fitted mean this near the end of its range is on it. Iterations that gave up get less far.
cdef double ON_EDGE = 1e-6, NEAR_EDGE = 1e-2


cdef void count_edges(Tile tile, Sums* sums) noexcept nogil:
    """The distance from 0 is measured in units of the average response."""
    cdef const Model* model = &tile.model
    cdef int64_t j
    for j in range(0 if is_unit_free(model.family.link) else tile.n_rows):
        sums.on_edge[0] += tile.mean[j] <= ON_EDGE * model.average
        sums.near_edge[0] += tile.mean[j] <= NEAR_EDGE * model.average
    for j in range(tile.n_rows if model.family.variance == BINOMIAL else 0):
        sums.on_edge[1] += tile.mean[j] > 1 - ON_EDGE
        sums.near_edge[1] += tile.mean[j] > 1 - NEAR_EDGE


cdef double sum_of_squares(int64_t n, const double* x) noexcept nogil:
    cdef int64_t j
    cdef double even = 0, odd = 0
    for j in range(n // 2):
        even += x[2 * j] * x[2 * j]
        odd += x[2 * j + 1] * x[2 * j + 1]
    return even + odd + (x[n - 1] * x[n - 1] if n & 1 else 0)


cdef inline const Matrix* layout_of(Tile tile) noexcept nogil:
    """The matrix whose columns the tile's `scores` have."""
    if tile.banded == NULL:
        return &tile.model.matrix
    return tile.banded


cdef inline void add_to_last_column(Tile tile, int64_t n, const double* weights, int64_t stride,
                                    const double* a, double* out) noexcept nogil:
    cdef int64_t c, width = layout_of(tile).width, ld = layout_of(tile).ld
    vec.combine(n, weights, stride, a, ld, tile.work)
    for c in range(width + 1):
        out[c * ld + width] += tile.work[c]


cdef inline void add_products(Tile tile, int64_t n, const double* a, double* out) noexcept nogil:
    """Adds a'a, or if the rest is known only its last column, that of the residual."""
    cdef int64_t ld = layout_of(tile).ld
    if tile.point.knows_information:
        add_to_last_column(tile, n, a + layout_of(tile).width, ld, a, out)
    else:
        vec.cross(n, a, ld, a, ld, True, out)


cdef void add_all_pairs(Tile tile, double squares, Sums* sums) noexcept nogil:
    cdef int64_t i, j, m, pairs = 0
    cdef const double* residual = tile.residual
    cdef double total, totals = 0
    for i in range(tile.first, tile.last):
        m, total = size_of(&tile.model, i), 0
        for j in range(m):
            total += residual[j]
        residual += m
        totals += total * total
        pairs += m * (m - 1) // 2
    sums.pairs += pairs
    sums.products += 0.5 * (totals - squares)


cdef void add_weighted_moments(Tile tile, bint all_pairs, Sums* sums) noexcept nogil:
    cdef const Model* model = &tile.model
    cdef const double* w = model.sampling + tile.first_row
    cdef const double* r = tile.residual
    cdef bint planned = model.weighting == PLANNED
    cdef int64_t i, j, at, m
    cdef double weight, squares, plain, weighted, in_order
    for i in range(tile.first, tile.last):
        at, m = offset_in_tile(tile, i), size_of(model, i)
        weight = squares = plain = weighted = in_order = 0
        for j in range(at, at + m):
            weight, squares = weight + w[j], squares + w[j] * r[j] * r[j]
            in_order += w[j] * r[j] * plain
            plain, weighted = plain + r[j], weighted + w[j] * r[j]
        weight = m if planned else weight
        sums.weight, sums.pearson = sums.weight + weight, sums.pearson + squares
        if all_pairs:
            sums.pairs += 0.5 * weight * (m - 1)
            sums.products += in_order if planned else 0.5 * (weighted * plain - squares)


cdef void add_both_sides(Tile tile, double* out) noexcept nogil:
    """Whitens the tile, and adds its product with the same rows weighted."""
    cdef int64_t j, n = tile.model.matrix.width, ld = tile.model.matrix.ld
    memcpy(tile.right, tile.a, tile.n_rows * ld * sizeof(double))
    vec.scale_rows(tile.n_rows, tile.model.sampling + tile.first_row, tile.right, ld)
    for j in range(tile.n_rows):
        tile.right[j * ld + n] = tile.a[j * ld + n]
    tile.whiten_all(tile.a, ld)
    tile.whiten_all(tile.right, ld)
    vec.cross(tile.n_rows, tile.a, ld, tile.right, ld, False, out)


cdef void add_neighbours(Tile tile, Sums* sums) noexcept nogil:
    cdef const Whitening* w = &tile.model.whitening
    cdef int64_t i, row
    cdef double gap, product, last_gap = -1, expected = 0, odd = 0, count = 1
    cdef Weighting weighting = tile.model.weighting
    cdef double decay = 0 if w.decay == INFINITY else w.decay
    cdef Sums local = sums[0]
    for i in range(tile.first, tile.last):
        for row in range(w.starts[i] + 1, w.starts[i + 1]):
            gap = gap_before(w, row)
            if gap != last_gap:
                last_gap, expected, odd = gap, exp(-decay * gap), is_odd_gap(w, gap)
            product = tile.residual[row - tile.first_row] * tile.residual[row - tile.first_row - 1]
            if weighting == PLANNED:
                product *= tile.model.sampling[row]
            elif weighting:
                count = 0.5 * (tile.model.sampling[row] + tile.model.sampling[row - 1])
                product *= count
            local.pairs += count
            local.products += product
            local.odd_products += odd * product
            local.expected += count * expected
            local.expected_gap += count * expected * gap
            local.expected_square += count * expected * gap * gap
    sums[0] = local


cdef void add_by_size(Tile tile, double* matrices, double* counts) noexcept nogil:
    """Outer products of the clusters' column totals, kept apart by cluster size."""
    cdef const Model* model = &tile.model
    cdef int64_t i, k, m, run = tile.first, ld = layout_of(tile).ld
    cdef double one = 1
    combine_clusters(tile, &one, True)
    for i in range(tile.first, tile.last):
        m = size_of(model, i)
        if i + 1 < tile.last and size_of(model, i + 1) == m:
            continue
        for k in range(model.n_sizes):
            if model.sizes[k] == m:
                add_products(tile, i + 1 - run, tile.scores + (run - tile.first) * ld,
                             matrices + (2 + k) * ld * ld)
                counts[k] += i + 1 - run
        run = i + 1


cdef void add_moments(Tile tile, const Model* model, Sums* sums) noexcept nogil:
    cdef int64_t j
    cdef double squares = sum_of_squares(tile.n_rows, tile.residual)
    sums.rows += tile.n_rows
    sums.clusters += tile.last - tile.first
    if tile.point.wants_meat and is_bounded(&model.family):
        count_edges(tile, sums)
    if model.weighting:
        add_weighted_moments(tile, model.whitening.kind == EXCHANGEABLE, sums)
    else:
        sums.weight += tile.n_rows
        sums.pearson += squares
    for j in range(tile.n_rows if model.free_dispersion else 0):
        sums.pearson_decline += tile.residual[j] * tile.residual[j] / (
            1 / tile.mean[j] + tile.point.dispersion
        ) * (model.sampling[tile.first_row + j] if model.weighting else 1)
    if model.free_correlation and model.whitening.kind != EXCHANGEABLE:
        add_neighbours(tile, sums)
    elif model.free_correlation and not model.weighting:
        add_all_pairs(tile, squares, sums)


cdef void add_whitened(Tile tile, double* information) noexcept nogil:
    """The information of any model, and the clusters' scores if they are wanted."""
    if tile.model.firth and tile.point.has_bread:
        add_firth_term(tile, information)
    if tile.model.weighting and not tile.point.knows_information:
        add_both_sides(tile, information)
    else:
        if tile.point.mode != BY_SIZE:
            tile.whiten_all(tile.a, tile.model.matrix.ld)
        add_products(tile, tile.n_rows, tile.a, information)
    if tile.point.wants_meat:
        tile.score_clusters()


cdef void add_unwhitened(Tile tile, bint in_full, double* information) noexcept nogil:
    """The same from bands. Unless it is wanted `in_full`, only the score, from any tile."""
    cdef double one = 1
    if in_full:
        add_banded_products(tile, information)
    if tile.point.wants_meat or not in_full:
        combine_clusters(tile, tile.pulls(), False)
    if not in_full:
        add_to_last_column(tile, tile.last - tile.first, &one, 0, tile.scores, information)


cdef void accumulate(Tile tile, const Model* model, const Point* point, int64_t first,
                     int64_t last, Sums* sums_out) noexcept nogil:
    cdef int64_t ld = model.matrix.ld
    cdef bint in_full = not point.knows_information or point.mode == BY_SIZE
    cdef bint is_plain = not (model.weighting or model.firth)
    memset(sums_out, 0, sums_size(ld, model.n_sizes) * sizeof(double))
    cdef double* information = matrix_of(sums_out, ld, 0)
    cdef double* meat = matrix_of(sums_out, ld, 1)
    tile.begin(model, point, first)
    cdef bint whitens = in_full or not is_plain or not has_pulls(&tile.model.whitening)
    if model.matrix.n_coded and is_plain:
        tile.leave_out_codes(&model.matrix)
        begin_coded(tile)
        ld = tile.model.matrix.ld
        information, meat = tile.coded.rest, tile.coded.rest + ld * ld
    elif suits_bands(tile):
        tile.leave_out_curves(&model.matrix)
        begin_bands(tile)
        whitens = False
    while tile.advance(last):
        add_moments(tile, model, sums_out)
        if point.mode == BY_SIZE:
            add_by_size(tile, information, matrix_of(sums_out, model.matrix.ld, 2 + model.n_sizes))
        if whitens:
            add_whitened(tile, information)
        else:
            add_unwhitened(tile, in_full, information)
        if point.wants_meat:
            vec.cross(tile.last - tile.first, tile.scores, ld, tile.scores, ld, True, meat)
        if tile.whole != NULL:
            add_coded_tile(tile, whitens, matrix_of(sums_out, 0, 0))
    if model.weighting:
        information[model.matrix.width * (ld + 1)] = sums_out.pearson
    if tile.whole != NULL:
        finish_coded(tile, matrix_of(sums_out, 0, 0))
    if tile.banded != NULL and in_full:
        finish_bands(tile, information)


def chunk_sums(Problem problem not None, point, const int64_t[::1] bounds not None):
    """One row of sums for each run of clusters between consecutive `bounds`."""
    cdef const Model* model = &problem.model
    cdef Tile tile = new_tile(model)
    cdef int64_t k, n = bounds.shape[0] - 1
    cdef const Point* at = read_point(tile.arena, model, point)
    tile.arena.index(bounds, n + 1, model.whitening.n_clusters + 1, "bounds")
    result = np.empty((n, sums_size(model.matrix.ld, model.n_sizes)))
    cdef double[:, ::1] out = result
    with nogil:
        for k in range(n):
            accumulate(tile, model, at, bounds[k], bounds[k + 1], <Sums*> &out[k, 0])
    return result


def unpack(const double[::1] sums not None, int64_t width, bint symmetric=True):
    """From a pass: the cross-products of whitened (columns, residual), and the meat."""
    cdef int64_t i, j, which, ld = (width + 4) // 4 * 4
    require(width >= 0 and sums.shape[0] >= sums_size(ld, 0), "the sums of a pass")
    result = np.empty((2, width + 1, width + 1))
    cdef double[:, :, ::1] out = result
    for which in range(2):
        for i in range(width + 1):
            for j in range(i, width + 1):
                out[which, i, j] = sums[SUMS_HEADER + (which * ld + i) * ld + j]
        mirror(width + 1, &out[which, 0, 0], width + 1)
    for i in range(0 if symmetric else width):
        for j in range(i):
            out[0, i, j] = sums[SUMS_HEADER + i * ld + j]
    return result[0], result[1, :width, :width]
