"""The model matrix, which exists only a tile at a time."""

import numpy as np

from libc.string cimport memcpy

from .arena cimport allow_interrupt, require
from .linalg cimport add_scaled, mirror
from .splines cimport code_of, is_coded, read_curve, value_of, write_curve
from .vector cimport padded, vec

cdef enum:
    BLOCK = 128


cdef void write_linear(const Matrix* matrix, int64_t first, int64_t n, double* a) noexcept nogil:
    """The intercept, the standardized columns, and zeros.

    The kernel loads whole vectors, and multiplies what belongs to neighbouring rows by zero.
    Rows so near an end that it would read outside x are written here.
    """
    cdef int64_t c, j = 0, p = matrix.n_linear, ld = matrix.ld, column = matrix.intercept
    cdef int64_t count, width = padded(column + p), last_safe = matrix.n_rows - 4 if p else 0
    while j < n:
        count = min(n - j, last_safe - first - j) if first + j else 0
        if count > 0:
            vec.affine_rows(count, matrix.x + (first + j) * p - column, p, width, matrix.centre,
                            matrix.inverse_scale, matrix.shift, a + j * ld, ld)
            j += count
            continue
        memcpy(a + j * ld, matrix.shift, ld * sizeof(double))
        for c in range(column, column + p):
            a[j * ld + c] = matrix.inverse_scale[c] * (
                matrix.x[(first + j) * p + c - column] - matrix.centre[c]
            )
        j += 1


cdef void write_rows(const Matrix* matrix, int64_t first, int64_t n, double* a) noexcept nogil:
    cdef int64_t j, c, k, p = matrix.n_linear, ld = matrix.ld, column = matrix.intercept
    cdef double* row
    cdef double value
    write_linear(matrix, first, n, a)
    # A column at a time, so that the long loops are the inner ones.
    for c in range(p - 1 if matrix.rotation != NULL else -1, -1, -1):
        row, value = a + column, matrix.rotation[c * p + c]
        for j in range(n):
            row[j * ld + c] *= value
        for k in range(c):
            value = matrix.rotation[k * p + c]
            for j in range(n):
                row[j * ld + c] += row[j * ld + k] * value
    column += p
    for k in range(matrix.n_curves):
        write_curve(matrix.curves + k, first, n, a + column, ld)
        column += matrix.curves[k].width
    for k in range(matrix.n_factors):
        for j in range(n):
            add_scaled(ld, -1, matrix.by_level + matrix.codes[k * matrix.n_rows + first + j] * ld,
                       a + j * ld)


cdef Matrix uncoded(const Matrix* matrix) noexcept nogil:
    """The matrix without its coded columns."""
    cdef Matrix rest = matrix[0]
    rest.curves, rest.n_curves = rest.curves + rest.n_coded, rest.n_curves - rest.n_coded
    rest.width, rest.n_coded, rest.coded_width = rest.width - rest.coded_width, 0, 0
    rest.ld = padded(rest.width + 1)
    return rest


cdef void gather_uncoded(const Matrix* matrix, const double* coefficients,
                         double* out) noexcept nogil:
    cdef int64_t c
    for c in range(matrix.width - matrix.coded_width):
        out[c] = coefficients[place_of_uncoded(matrix, c)]


cdef void add_coded(const Matrix* matrix, const double* coefficients, int64_t first, int64_t n,
                    double* eta) noexcept nogil:
    """Adds the coded columns' part of the linear predictor."""
    cdef int64_t j, k
    cdef const Curve* coded
    coefficients += matrix.intercept + matrix.n_linear
    for k in range(matrix.n_coded):
        coded = matrix.curves + k
        for j in range(n):
            if code_of(coded, first + j) >= 0:
                eta[j] += coefficients[code_of(coded, first + j)] * value_of(coded, first + j)
        coefficients += coded.width


cdef class Columns:
    """Linear columns as given, with how to standardize them, and curves (see `read_curve`)."""

    def __cinit__(self, x not None, bint intercept, centre not None, inverse_scale not None,
                  rotation, list curves not None):
        cdef Matrix* m = &self.matrix
        cdef int64_t k
        self.arena = Arena()
        m.n_rows, m.n_linear, m.n_curves = len(x), len(centre), len(curves)
        m.intercept = intercept
        m.x = self.arena.matrix(x, m.n_rows, m.n_linear, "x")
        m.rotation = self.arena.matrix(rotation, m.n_linear, m.n_linear, "rotation")
        m.curves = <Curve*> self.arena.allocate(m.n_curves, sizeof(Curve))
        m.width = intercept + m.n_linear
        for k in range(m.n_curves):
            m.curves[k] = read_curve(self.arena, curves[k], m.n_rows)
            m.width += m.curves[k].width
            if is_coded(m.curves + k):
                require(k == m.n_coded, "coded columns before the curves")
                m.n_coded, m.coded_width = k + 1, m.coded_width + m.curves[k].width
        m.ld = padded(m.width + 1)
        m.centre = self.arena.doubles(3, m.ld)
        m.inverse_scale, m.shift = m.centre + m.ld, m.centre + 2 * m.ld
        m.shift[0], k = intercept, m.n_linear * sizeof(double)
        memcpy(m.centre + intercept, self.arena.vector(centre, m.n_linear, "centre"), k)
        memcpy(m.inverse_scale + intercept,
               self.arena.vector(inverse_scale, m.n_linear, "inverse_scale"), k)

    def subtract_levels(self, codes not None, const double[:, ::1] by_level not None):
        """From now on each row is less the values of its levels, in all but the intercept."""
        cdef Matrix* m = &self.matrix
        cdef int64_t k, n_levels = by_level.shape[0]
        require(m.intercept and by_level.shape[1] == m.width, "a value for each column")
        m.codes = self.arena.index(codes.ravel(), len(codes) * m.n_rows, n_levels, "codes")
        m.by_level = self.arena.doubles(n_levels, m.ld)
        for k in range(n_levels):
            memcpy(m.by_level + k * m.ld + 1, &by_level[k, 0] + 1, (m.width - 1) * sizeof(double))
        # The columns of codes are then dense.
        m.n_factors, m.n_coded, m.coded_width = len(codes), 0, 0

    def dense(self, int64_t first, int64_t last):
        """A block of rows, written out."""
        require(0 <= first <= last <= self.matrix.n_rows, "a range of rows")
        result = np.empty((last - first, self.matrix.ld))
        cdef double[:, ::1] out = result
        if last > first:
            with nogil:
                write_rows(&self.matrix, first, last - first, &out[0, 0])
        return result[:, :self.matrix.width]

    def times(self, coefficients not None):
        """The model matrix times a vector."""
        result = np.empty(self.matrix.n_rows)
        self.write_times(coefficients, result, 0, self.matrix.n_rows)
        return result

    def write_times(self, coefficients not None, double[::1] out not None, int64_t first,
                    int64_t stop, bint exponentiates=False):
        """Fills a range of the rows of that product, or of its exponential."""
        cdef const Matrix* m = &self.matrix
        cdef Arena arena = Arena()
        cdef double* a = arena.doubles(BLOCK + 1, m.ld)
        cdef int64_t n, row = first
        cdef const double* given = arena.vector(coefficients, m.width, "coefficients")
        cdef Matrix rest = uncoded(m)
        require(0 <= first <= stop <= m.n_rows == out.shape[0], "a range of rows")
        gather_uncoded(m, given, a)
        with nogil:
            while row < stop:
                n = min(BLOCK, stop - row)
                write_rows(&rest, row, n, a + m.ld)
                vec.dots(n, a + m.ld, rest.ld, a, &out[row])
                add_coded(m, given, row, n, &out[row])
                vec.exp(n * exponentiates, &out[row])
                row += n


def gram(x not None, origin not None):
    """The cross-products of the columns (1, x - origin)."""
    cdef Columns columns = Columns(x, True, origin, np.ones(len(origin)), None, [])
    cdef const Matrix* m = &columns.matrix
    cdef int64_t n, first = 0
    cdef double* a = columns.arena.doubles(BLOCK, m.ld)
    cdef double spent = 0
    result = np.zeros((m.ld, m.ld))
    cdef double[:, ::1] out = result
    with nogil:
        while first < m.n_rows:
            n = min(BLOCK, m.n_rows - first)
            allow_interrupt(&spent, 0.1 * n * m.ld * m.ld)
            write_linear(m, first, n, a)
            vec.cross(n, a, m.ld, a, m.ld, True, &out[0, 0])
            first += n
        mirror(m.width, &out[0, 0], m.ld)
    return result[:m.width, :m.width]
