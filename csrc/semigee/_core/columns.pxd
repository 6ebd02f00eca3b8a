from libc.stdint cimport int64_t

from .arena cimport Arena
from .splines cimport Curve


cdef struct Matrix:
    # A row of a tile:  intercept | linear | coded | curves | residual | zeros up to `ld`
    int64_t n_rows, n_linear, n_curves, width, ld
    int64_t n_coded, coded_width  # the first of the curves are codes, with this many columns
    bint intercept
    const double* x
    double* centre           # these three are laid out like a row of the tile
    double* inverse_scale
    double* shift
    const double* rotation   # NULL, or upper triangular: it makes the columns orthogonal
    Curve* curves
    int64_t n_factors        # absorbed ones: a row loses its levels' rows of `by_level`
    const int64_t* codes     # factors x rows
    double* by_level


cdef class Columns:
    cdef Matrix matrix
    cdef Arena arena


cdef void write_rows(const Matrix* matrix, int64_t first, int64_t n, double* a) noexcept nogil

cdef Matrix uncoded(const Matrix* matrix) noexcept nogil
cdef void gather_uncoded(const Matrix* matrix, const double* coefficients,
                         double* out) noexcept nogil
cdef void add_coded(const Matrix* matrix, const double* coefficients, int64_t first, int64_t n,
                    double* eta) noexcept nogil


cdef inline int64_t place_of_uncoded(const Matrix* matrix, int64_t column) noexcept nogil:
    return column if column < matrix.intercept + matrix.n_linear else column + matrix.coded_width
