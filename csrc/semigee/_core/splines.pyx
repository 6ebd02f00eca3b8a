"""Sparse B-spline bases.

The recursion of Cox and de Boor runs once for each knot interval, on polynomial coefficients.
A row then costs a search and one Horner step a degree for its degree + 1 non-zero values, which
is less than reading them back from memory, so no basis is ever stored.
"""

import numpy as np

from libc.math cimport INFINITY, nextafter
from libc.math cimport floor as round_down
from libc.string cimport memcpy, memset

from .arena cimport require
from .linalg cimport add_scaled
from .vector cimport padded, vec

cdef enum:
    WIDEST_MARGIN = 512
    MAX_ORDER = 8
    BLOCK = 128

MAX_DEGREE = MAX_ORDER - 1


cdef void de_boor(const double* knots, int64_t span, int64_t order, double* table) noexcept nogil:
    """table[d][b]: the coefficient of u^d in function span - degree + b, on that interval."""
    cdef double[MAX_ORDER] share, carried
    cdef int64_t level, b, d
    cdef double left, right, origin = knots[span], width = knots[span + 1] - knots[span], up
    memset(table, 0, order * order * sizeof(double))
    table[0] = 1
    for level in range(1, order):
        memset(carried, 0, sizeof(carried))
        for b in range(level):
            left, right = knots[span + 1 + b - level], knots[span + 1 + b]
            for d in range(level + 1):
                share[d] = table[d * order + b] / (right - left)
            for d in range(level + 1):
                up = width * share[d - 1] if d else 0
                table[d * order + b] = carried[d] + (right - origin) * share[d] - up
                carried[d] = (origin - left) * share[d] + up
        for d in range(level + 1):
            table[d * order + level] = carried[d]


cdef class Spline:
    """The basis on a full knot vector, less its first function if `drop_first`."""

    def __cinit__(self, const double[::1] knots not None, int degree, bint drop_first=False,
                  int derivative=0):
        cdef int64_t span, k = 0, order = degree + 1, n = knots.shape[0] - order
        cdef Pieces* p = &self.pieces
        require(0 <= degree < MAX_ORDER and n >= order, "degree + 1 knots at each end")
        for span in range(knots.shape[0] - 1):
            require(-INFINITY < knots[span] <= knots[span + 1] < INFINITY, "sorted finite knots")
        require(knots[degree] < knots[order] and knots[n - 1] < knots[n], "proper end intervals")
        self.arena = Arena()
        p.order, p.n_functions = order, n - drop_first
        p.breaks = self.arena.doubles(n + 2, 3 + order * order)
        p.origin, p.inverse_width, p.table = p.breaks + n + 2, p.breaks + 2 * n + 4, (
            p.breaks + 3 * n + 6
        )
        p.first = self.arena.indices(n + 2)
        for span in range(degree, n):
            if knots[span + 1] > knots[span]:
                k += 1
                p.breaks[k] = p.origin[k] = knots[span]
                p.inverse_width[k] = 1 / (knots[span + 1] - knots[span])
                p.first[k] = span - degree
                de_boor(&knots[0], span, order, p.table + k * order * order)
        p.n_pieces = k + 2
        p.breaks[0], p.breaks[k + 1] = -INFINITY, nextafter(knots[n], INFINITY)
        extend(p, 1, 0, 0, knots[degree])
        extend(p, k, k + 1, 1, knots[n])
        for k in range(p.n_pieces):
            for _ in range(derivative):
                differentiate(p, k)
            if drop_first:
                drop_first_function(p, k)


cdef void extend(Pieces* p, int64_t inner, int64_t outer, double u, double end) noexcept:
    """Makes piece `outer` the tangent of piece `inner` at u."""
    cdef int64_t b, d, order = p.order
    cdef const double* source = p.table + inner * order * order
    cdef double* line = p.table + outer * order * order
    p.origin[outer], p.inverse_width[outer] = end, p.inverse_width[inner]
    p.first[outer] = p.first[inner]
    for d in range(order if u else min(order, 2)):
        for b in range(order):
            if u or d == 0:
                line[b] += source[d * order + b]
            if d:
                line[order + b] += d * source[d * order + b]


cdef void differentiate(Pieces* p, int64_t k) noexcept:
    cdef int64_t b, d, order = p.order
    cdef double* table = p.table + k * order * order
    for d in range(1, order):
        for b in range(order):
            table[(d - 1) * order + b] = d * p.inverse_width[k] * table[d * order + b]
    memset(table + (order - 1) * order, 0, order * sizeof(double))


cdef void drop_first_function(Pieces* p, int64_t k) noexcept:
    """Renumbers from the second function. A piece that loses one gains a trailing zero."""
    cdef int64_t b, d, order = p.order
    cdef double* table = p.table + k * order * order
    if p.first[k]:
        p.first[k] -= 1
        return
    for d in range(order):
        for b in range(order):
            table[d * order + b] = table[d * order + b + 1] if b + 1 < order else 0


cdef void locate(const Pieces* p, int64_t n, const double* x, int64_t* out) noexcept nogil:
    """The piece of each x: by counting if there are few, else by a search without branches."""
    cdef int64_t j, k, half, left
    if p.n_pieces <= 40:
        vec.count_below(n, x, p.n_pieces - 1, p.breaks + 1, out)
        return
    for j in range(n):
        k, left = 0, p.n_pieces
        while left > 1:
            half = left >> 1
            k = k + half if x[j] >= p.breaks[k + half] else k
            left -= half
        out[j] = k


cdef const double* combined_table(Arena arena, const Pieces* p, const double* combinations,
                                  int64_t width) except NULL:
    """By piece and power of u, a padded row with the coefficient in each combination."""
    cdef int64_t b, k, ld = padded(width)
    cdef double* table = arena.doubles(p.n_pieces * p.order, ld)
    for k in range(p.n_pieces * p.order):
        for b in range(p.order):
            if p.table[k * p.order + b]:
                add_scaled(width, p.table[k * p.order + b],
                           combinations + (p.first[k // p.order] + b) * width, table + k * ld)
    return table


cdef int read_margins(Arena arena, tuple product, int64_t n_rows, Curve* curve_out) except -1:
    cdef Margin* margins = <Margin*> arena.allocate(2, sizeof(Margin))
    cdef Spline spline
    cdef int64_t k, width
    given, skipped, z = product
    require(len(given) == 1 + (z is not None) and skipped in (0, 1), "a margin for each covariate")
    curve_out.n_margins, curve_out.margins, curve_out.width = len(given), margins, 1
    for k in range(curve_out.n_margins):
        spline, combinations, start, period = given[k]
        width = combinations.shape[1]
        require(spline is not None and 0 < width <= WIDEST_MARGIN, "a margin of a few columns")
        arena.views.append(spline)
        margins[k] = Margin(&spline.pieces, combined_table(arena, &spline.pieces, arena.matrix(
            combinations, spline.pieces.n_functions, width, "combinations"
        ), width), width, start, period)
        curve_out.width *= width
    curve_out.z, curve_out.skipped = arena.vector(z, n_rows, "z"), skipped
    curve_out.width -= curve_out.skipped
    return 0


cdef void place_in_margin(const Margin* margin, int64_t n, const double* x, int64_t* pieces_out,
                          double* shares_out) noexcept nogil:
    """The piece of each x, and its u there."""
    cdef const Pieces* p = margin.pieces
    cdef int64_t j
    memcpy(shares_out, x, n * sizeof(double))
    for j in range(n if margin.period else 0):
        shares_out[j] -= margin.period * round_down((x[j] - margin.start) / margin.period)
    locate(p, n, shares_out, pieces_out)
    for j in range(n):
        shares_out[j] = (shares_out[j] - p.origin[pieces_out[j]]) * p.inverse_width[pieces_out[j]]


cdef inline void margin_values(const Margin* margin, int64_t piece, double u, double factor,
                               double* out) noexcept nogil:
    cdef int64_t d, order = margin.pieces.order, ld = padded(margin.width)
    cdef double[MAX_ORDER] powers
    for d in range(order):
        powers[d], factor = factor, factor * u
    vec.combine(order, powers, 1, margin.table + piece * order * ld, ld, out)


cdef void write_products(const Curve* curve, int64_t row, int64_t n, double* a,
                         int64_t ld) noexcept nogil:
    """Of at most BLOCK rows. The second margin's columns change fastest."""
    cdef double[WIDEST_MARGIN] first, second
    cdef int64_t[2][BLOCK] pieces
    cdef double[2][BLOCK] shares
    cdef int64_t c, i, j, width = curve.margins[curve.n_margins - 1].width
    cdef double by = 1
    cdef double* out
    for i in range(curve.n_margins):
        place_in_margin(curve.margins + i, n, (curve.z if i else curve.x) + row, pieces[i],
                        shares[i])
    for j in range(n):
        if curve.by != NULL and curve.level < 0:
            by = curve.by[row + j] * curve.by_scale
        elif curve.by != NULL and curve.by[row + j] != curve.level:
            continue
        out = a + j * ld
        margin_values(curve.margins, pieces[0][j], shares[0][j], by, first)
        if curve.n_margins == 1:
            memcpy(out, &first[curve.skipped], curve.width * sizeof(double))
            continue
        margin_values(curve.margins + 1, pieces[1][j], shares[1][j], 1, second)
        for c in range(curve.skipped, width):
            out[c - curve.skipped] = first[0] * second[c]
        for i in range(1, curve.margins[0].width):
            for c in range(width):
                out[i * width + c - curve.skipped] = first[i] * second[c]


cdef Curve read_curve(Arena arena, tuple parts, int64_t n_rows) except *:
    """From (spline, x, by or None, level, by_scale). For codes, a width replaces the spline.

    For a product, the spline is (margins, skipped, z or None), and each margin is
    (spline, combinations, start, period).
    """
    require(parts[0] is not None and parts[1] is not None, "a spline and its covariate")
    cdef Curve curve = Curve(NULL, 0, arena.vector(parts[1], n_rows, "x"), NULL,
                             arena.vector(parts[2], n_rows, "by"), parts[3], parts[4], 0, 0, NULL)
    if isinstance(parts[0], tuple):
        read_margins(arena, parts[0], n_rows, &curve)
        return curve
    if isinstance(parts[0], int):
        require(0 < parts[0] < 1 << 20, "a number of coded columns")
        curve.width = parts[0]
        return curve
    cdef Spline spline = parts[0]
    arena.views.append(spline)
    curve.pieces, curve.width = &spline.pieces, spline.pieces.n_functions
    return curve


cdef void write_curve(const Curve* curve, int64_t first, int64_t n, double* a,
                      int64_t ld) noexcept nogil:
    """Writes the non-zero values of n rows into a zeroed tile.

    It may write a zero one column past the curve's last, so curves go in from left to right.
    """
    cdef const Pieces* p = curve.pieces
    cdef int64_t j, count
    cdef int64_t[BLOCK] pieces
    if p == NULL:
        for j in range((n + BLOCK - 1) // BLOCK if curve.n_margins else 0):
            write_products(curve, first + j * BLOCK, min(BLOCK, n - j * BLOCK), a + j * BLOCK * ld,
                           ld)
        for j in range(0 if curve.n_margins else n):
            if code_of(curve, first + j) >= 0:
                a[j * ld + code_of(curve, first + j)] = value_of(curve, first + j)
        return
    while n > 0:
        count = min(n, BLOCK)
        locate(p, count, curve.x + first, pieces)
        if p.order == 4 and curve.by == NULL:
            vec.cubics(count, curve.x + first, pieces, p.origin, p.inverse_width, p.table, p.first,
                       a, ld)
        else:
            for j in range(count):
                write_row(curve, first + j, pieces[j], a + j * ld)
        first, n, a = first + count, n - count, a + count * ld


cdef void write_band(const Curve* curve, int64_t first, int64_t n, int64_t column, double* out,
                     int64_t* places_out) noexcept nogil:
    """Of a cubic that begins at `column`: four values for each row, and the first one's column."""
    cdef const Pieces* p = curve.pieces
    cdef int64_t j
    cdef double by
    locate(p, n, curve.x + first, places_out)
    vec.cubics(n, curve.x + first, places_out, p.origin, p.inverse_width, p.table, NULL, out, 4)
    for j in range(n):
        places_out[j] = column + p.first[places_out[j]]
    for j in range(n if curve.by != NULL else 0):
        by = curve.by[first + j]
        by = by * curve.by_scale if curve.level < 0 else by == curve.level
        vec.scale_rows(1, &by, out + 4 * j, 4)


cdef inline void write_row(const Curve* curve, int64_t row, int64_t k, double* out) noexcept nogil:
    cdef const Pieces* p = curve.pieces
    cdef int64_t b, d, order = p.order
    cdef double value, by = 1, u = (curve.x[row] - p.origin[k]) * p.inverse_width[k]
    cdef const double* table = p.table + order * order * k
    if curve.by != NULL and curve.level < 0:
        by = curve.by[row] * curve.by_scale
    elif curve.by != NULL and curve.by[row] != curve.level:
        return
    for b in range(order):
        value = 0
        for d in range(order - 1, -1, -1):
            value = value * u + table[d * order + b]
        out[p.first[k] + b] = value * by


cdef void add_by_place(const Curve* curve, int64_t first, int64_t last, double* band, double* sums,
                       double* out) noexcept:
    """Adds up a cubic's bands. `sums` has four zeros for each column."""
    cdef int64_t[BLOCK] places
    cdef int64_t j, count
    with nogil:
        while first < last:
            count = min(last - first, BLOCK)
            write_band(curve, first, count, 0, band, places)
            for j in range(count):
                add_scaled(4, 1, band + 4 * j, sums + 4 * places[j])
            first += count
        for j in range(max(curve.width - 3, 1)):
            add_scaled(4, 1, sums + 4 * j, out + j)


cdef int add_totals(Arena arena, const Curve* curve, int64_t first, int64_t last,
                    double* out) except -1:
    """`out` is a row of a tile of the curve's columns."""
    cdef int64_t count, ld = padded(curve.width + 1)
    cdef double one = 1
    cdef double* a = arena.doubles(BLOCK + 1, ld)
    if curve.pieces != NULL and curve.pieces.order == 4:
        add_by_place(curve, first, last, a, arena.doubles(ld, 4), out)
        return 0
    with nogil:
        while first < last:
            count = min(last - first, BLOCK)
            memset(a, 0, count * ld * sizeof(double))
            write_curve(curve, first, count, a, ld)
            memcpy(a + count * ld, out, ld * sizeof(double))
            vec.combine(count + 1, &one, 0, a, ld, out)
            first += count
    return 0


def totals(tuple parts, int64_t first, int64_t last):
    """The sum of each of a curve's columns over a range of rows."""
    cdef Arena arena = Arena()
    cdef Curve curve = read_curve(arena, parts, len(parts[1]))
    require(0 <= first <= last <= len(parts[1]), "a range of rows")
    result = np.zeros(padded(curve.width + 1))
    cdef double[::1] out = result
    add_totals(arena, &curve, first, last, &out[0])
    return result[:curve.width]


def sorted_totals(Spline spline not None, const double[::1] values not None):
    """The same for a cubic at sorted values, from the sums of the powers of u in each piece."""
    cdef const Pieces* p = &spline.pieces
    require(p.order == 4, "a cubic")
    cdef int64_t d, j, k, count, first = 0
    cdef const int64_t[::1] ends = np.searchsorted(
        values, [p.breaks[k] for k in range(1, p.n_pieces)] + [INFINITY]
    )
    cdef double[BLOCK] u, ones
    cdef double[4] sums
    result = np.zeros(p.n_functions + 1)
    cdef double[::1] out = result
    with nogil:
        for j in range(BLOCK):
            ones[j] = 1
        for k in range(p.n_pieces):
            while first < ends[k]:
                sums[0] = count = min(ends[k] - first, BLOCK)
                for j in range(count):
                    u[j] = (values[first + j] - p.origin[k]) * p.inverse_width[k]
                vec.line_moments(count, u, ones, u, &sums[1])
                for d in range(4):
                    add_scaled(4, sums[d], p.table + 16 * k + 4 * d, &out[p.first[k]])
                first += count
    return result[:p.n_functions]
