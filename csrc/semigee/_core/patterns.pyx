"""The Gaussian likelihood of subjects that share patterns of visits. by_visit.py has the algebra.

A table is visits x subjects x columns, with the subjects sorted by pattern. All the subjects of a
pattern then form one matrix with a row for each visit, and take one product.
"""

import numpy as np

from libc.math cimport log
from libc.stdint cimport int64_t
from libc.string cimport memcpy
from scipy.linalg.cython_blas cimport dgemm, dsyrk

from .arena cimport Arena, check_starts, require
from .linalg cimport cholesky, mirror, solve_lower

include "lapack_int.pxi"


cdef void product(const char* turned, lapack_int rows, lapack_int inner, lapack_int columns,
                  const double* a, lapack_int lda, const double* b, lapack_int ldb,
                  double* out, lapack_int ld) noexcept nogil:
    """out = a b, of row-major matrices. `turned` has T for each that is transposed, or N."""
    cdef double one = 1, zero = 0
    if rows and columns:
        dgemm(<char*> &turned[1], <char*> turned, &columns, &rows, &inner, &one, <double*> b, &ldb,
              <double*> a, &lda, &zero, out, &ld)


cdef void gram(lapack_int rows, lapack_int columns, const double* a, double* out) noexcept nogil:
    cdef double one = 1, zero = 0
    dsyrk("L", "N", &columns, &rows, &one, <double*> a, &columns, &zero, out, &columns)
    mirror(columns, out, columns)


cdef double* start_of(object array) except NULL:
    """Of a new array that the caller keeps."""
    cdef double[::1] flat = array.reshape(-1)
    return &flat[0]


cdef class Patterns:
    """`seen` is patterns x visits, as 0 or 1. `starts` has each pattern's first subject."""

    cdef Arena arena
    cdef int64_t size, n_patterns, n_subjects, width
    cdef const int64_t[::1] starts
    cdef const double* seen
    cdef const double* table

    def __cinit__(self, table not None, seen not None, const int64_t[::1] starts not None):
        self.size, self.n_subjects, self.width = table.shape
        self.n_patterns = starts.shape[0] - 1
        require(0 < table.size < 1 << 31 and self.size < 200, "a table that BLAS can index")
        check_starts(starts)
        require(starts[self.n_patterns] == self.n_subjects, "a pattern for each subject")
        self.arena, self.starts = Arena(), starts
        self.seen = self.arena.matrix(seen, self.n_patterns, self.size, "seen")
        self.table = self.arena.vector(table.ravel(), table.size, "table")

    cdef void apply(self, const double* matrices, const double* table, int64_t width,
                    double* out) noexcept nogil:
        cdef int64_t p, first, m = self.size, ld = self.n_subjects * width
        for p in range(self.n_patterns):
            first = self.starts[p] * width
            product("NN", m, m, self.starts[p + 1] * width - first, matrices + p * m * m, m,
                    table + first, ld, out + first, ld)

    def times(self, matrices not None, table not None):
        """Each subject's part of a table, after its pattern's matrix."""
        cdef Arena arena = Arena()
        cdef int64_t m = self.size, width = table.shape[2]
        require(width <= self.width, "a table no wider than the first")
        cdef const double* left = arena.vector(matrices.ravel(), self.n_patterns * m * m, "factors")
        cdef const double* right = arena.vector(table.ravel(), m * self.n_subjects * width, "table")
        result = np.empty((m, self.n_subjects, width))
        cdef double* out = start_of(result) if width else NULL
        with nogil:
            self.apply(left, right, width, out)
        return result

    def whiten(self, matrix not None):
        """The patterns' whiteners, the whitened table and its cross-products, the sum of the
        subjects' log determinants, and the least share of a visit's variance that the earlier ones
        leave. None if some pattern's matrix is not positive definite."""
        cdef Arena arena = Arena()
        cdef int64_t p, j, k, m = self.size, w = self.width
        cdef double total = 0, smallest = 1, pivot
        cdef const double* given = arena.matrix(matrix, m, m, "matrix")
        cdef const double* seen
        cdef double* factor = arena.doubles(m + 1, m)
        cdef double* column = factor + m * m
        cdef bint is_valid = True
        shapes = (self.n_patterns, m, m), (m, self.n_subjects, w), (w, w)
        found = [np.empty(shape) for shape in shapes]
        cdef double* whiteners = start_of(found[0])
        cdef double* whitened = start_of(found[1])
        cdef double* cross = start_of(found[2])
        with nogil:
            for p in range(self.n_patterns):
                seen = self.seen + p * m
                for j in range(m):
                    for k in range(j, m):
                        factor[j * m + k] = given[k * m + j] if seen[j] and seen[k] else j == k
                is_valid = cholesky(m, factor, m, 0, column)
                if not is_valid:
                    break
                for k in range(m):
                    if seen[k]:
                        pivot = factor[k * m + k] * factor[k * m + k]
                        total += (self.starts[p + 1] - self.starts[p]) * log(pivot)
                        smallest = min(smallest, pivot / given[k * m + k])
                    for j in range(m):
                        column[j] = seen[k] if j == k else 0
                    solve_lower(m - k, factor + k * m + k, m, column + k)
                    for j in range(m):
                        whiteners[(p * m + j) * m + k] = column[j]
            if is_valid:
                self.apply(whiteners, self.table, w, whitened)
                gram(m * self.n_subjects, w, whitened, cross)
        return (*found, total, smallest) if is_valid else None

    def differentiate(self, whiteners not None, whitened not None, root not None,
                      to_residuals not None, derivatives not None, bint restricted):
        """In the basis of `root`: the patterns' inverses A, the table after A, and the gradient in
        the matrix. Then, by parameter: the table's cross-products through the derivative, and the
        expected and the observed information at fixed coefficients."""
        cdef Arena arena = Arena()
        cdef int64_t m = self.size, n = self.n_subjects, w = self.width, count = len(derivatives)
        cdef int64_t p, j, k, a, b, mm = m * m, patterns = self.n_patterns
        require(0 < count < 1 << 15 and mm * w * w < 1 << 31, "sizes that BLAS can index")
        cdef const double* own = arena.vector(whiteners.ravel(), patterns * mm, "whiteners")
        cdef const double* white = arena.vector(whitened.ravel(), m * n * w, "whitened")
        cdef const double* basis = arena.vector(root.ravel(), mm, "root")
        cdef const double* turn = arena.vector(to_residuals.ravel(), w * w, "to_residuals")
        cdef const double* units = arena.vector(derivatives.ravel(), count * mm, "derivatives")
        shapes = (patterns, m, m), (m, n, w), (m, m), (count, w, w), (count, count), (count, count)
        found = [np.empty(shape) for shape in shapes]
        cdef double* inverses = start_of(found[0])
        cdef double* weighted = start_of(found[1])
        cdef double* slope = start_of(found[2])
        cdef double* crossed = start_of(found[3])
        cdef double* expected = start_of(found[4])
        cdef double* observed = start_of(found[5])
        cdef double* halves = arena.doubles(patterns, mm)
        cdef double* counted = arena.doubles(patterns, mm)
        cdef double* squares = arena.doubles(patterns, mm)
        spare = np.empty(mm * w * w + max(m * n * w, mm * w * w, mm * (2 * mm + count)))
        cdef double* all_pairs = start_of(spare)
        cdef double* work = all_pairs + mm * w * w
        cdef const double* residuals = weighted if restricted else work
        cdef int64_t wide = w if restricted else 1
        with nogil:
            for p in range(patterns):
                product("TT", m, m, m, basis, m, own + p * mm, m, halves + p * mm, m)
                product("NT", m, m, m, halves + p * mm, m, halves + p * mm, m, inverses + p * mm, m)
            product("NN", m * n, w, w, white, w, turn, w, work, w)
            self.apply(halves, work, w, weighted)
            for j in range(0 if restricted else m * n):
                work[j] = weighted[j * w + w - 1]
            for j in range(mm):
                slope[j] = 0
            for p in range(patterns):
                a, b = self.starts[p], self.starts[p + 1]
                product("NT", m, (b - a) * wide, m, residuals + a * wide, n * wide,
                        residuals + a * wide, n * wide, squares + p * mm, m)
                for j in range(p * mm, (p + 1) * mm):
                    counted[j] = (b - a) * inverses[j]
                    slope[j - p * mm] += counted[j] - squares[j]
                    squares[j] = 2 * squares[j] - counted[j]
            self.paired_traces(counted, inverses, units, count, work, expected)
            self.paired_traces(squares, inverses, units, count, work, observed)
            for j in range(m):
                for a in range(n):
                    memcpy(work + (a * m + j) * w, weighted + (j * n + a) * w, w * sizeof(double))
            gram(n, m * w, work, all_pairs)
            for j in range(m):
                for a in range(w):
                    for k in range(m):
                        memcpy(work + ((j * m + k) * w + a) * w,
                               all_pairs + ((j * w + a) * m + k) * w, w * sizeof(double))
            product("NN", count, mm, w * w, units, mm, work, w * w, crossed, w * w)
        return found

    cdef void paired_traces(self, const double* left, const double* right, const double* units,
                            int64_t count, double* work, double* out) noexcept nogil:
        """For each a and b, the sum over patterns of trace(left S_a right S_b)."""
        cdef int64_t i, j, k, m = self.size, mm = m * m
        cdef double* turned = work + mm * mm
        cdef double* half = turned + mm * mm
        product("TN", mm, self.n_patterns, mm, left, mm, right, mm, work, mm)
        for i in range(m):
            for j in range(mm):
                for k in range(m):
                    turned[j * mm + i * m + k] = work[(i * mm + j) * m + k]
        product("NN", count, mm, mm, units, mm, turned, mm, half, mm)
        product("NT", count, mm, count, half, mm, units, mm, out, count)
