from libc.stdint cimport int64_t

from .arena cimport Arena


cdef struct Pieces:
    # Piece 0 extends the left end in a line, and the last piece the right end. In piece k,
    # with u = (x - origin[k]) * inverse_width[k], function first[k] + b has the value
    # sum over d of table[k][d][b] u^d.
    int64_t n_pieces, order, n_functions
    double* breaks
    double* origin
    double* inverse_width
    int64_t* first
    double* table

cdef struct Margin:
    # Columns that are combinations of B-splines, as those of cyclic or natural splines are.
    const Pieces* pieces
    const double* table         # see `combined_table`
    int64_t width
    double start, period        # with a period, values are wrapped into the one that begins here

cdef struct Curve:
    const Pieces* pieces  # NULL if there are margins, or if x has each row's column or -1
    int64_t width
    const double* x
    const double* z     # a surface's second covariate
    const double* by    # NULL, a multiplier, or level codes
    double level        # the code that switches the curve on; negative for a multiplier
    double by_scale
    int64_t n_margins   # the columns are then the products of theirs, less the `skipped` first
    int64_t skipped
    const Margin* margins


cdef class Spline:
    cdef Pieces pieces
    cdef Arena arena


cdef inline bint is_coded(const Curve* curve) noexcept nogil:
    return curve.pieces == NULL and curve.n_margins == 0


cdef inline int64_t code_of(const Curve* coded, int64_t row) noexcept nogil:
    return <int64_t> coded.x[row] if 0 <= coded.x[row] < coded.width else -1


cdef inline double value_of(const Curve* coded, int64_t row) noexcept nogil:
    return coded.by_scale * (1 if coded.by == NULL else coded.by[row])


cdef int add_totals(Arena arena, const Curve* curve, int64_t first, int64_t last,
                    double* out) except -1
cdef Curve read_curve(Arena arena, tuple parts, int64_t n_rows) except *
cdef void write_band(const Curve* curve, int64_t first, int64_t n, int64_t column, double* out,
                     int64_t* places_out) noexcept nogil
cdef void write_curve(const Curve* curve, int64_t first, int64_t n, double* a,
                      int64_t ld) noexcept nogil
