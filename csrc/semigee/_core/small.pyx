"""A small, plain fit in two calls: one prepares the design, and one solves.

They decline whatever would need an error, a warning or a second thought, and leave it to the
ordinary route. The passes and the solver are that route's own.
"""

import numpy as np

from .splines import Spline, first_unsupported, totals

from libc.math cimport fabs, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from .accumulate cimport matrix_of
from .arena cimport Arena, require
from .columns cimport Columns
from .linalg cimport cholesky, dot, quadratic
from .problem cimport Problem, Tile, coefficients_of, new_tile
from .solver cimport CONVERGED, Solver
from .whiten cimport Whitener

# Each of these is well inside the point at which the ordinary route acts.
# Values that are sure to square and add up without overflow.
cdef double LARGEST = 1e50
# The variance of a column that is far from constant, over its squared mean.
cdef double VARYING = 1e-12
# The share of its variance that a column has to itself, if it needs no rotation.
cdef double CONDITIONED = 1e-2
# The share of the model-based variance that the sandwich keeps, if it is far from singular.
cdef double REGULAR = 1e-8

cdef enum:
    # Sums by cluster size are kept for sizes up to this.
    LARGEST_SIZE = 32


cdef bint all_within(int64_t n, const double* values, double low, double high) noexcept nogil:
    cdef int64_t j
    cdef bint inside = True
    for j in range(n):
        inside &= (values[j] >= max(low, -LARGEST)) & (values[j] <= min(high, LARGEST))
    return inside


cdef bint standardize(int64_t n, int64_t p, const double* x, double* centre_out,
                      double* inverse_scale_out, double* work) noexcept nogil:
    """`work` holds p (p + 1) zeros."""
    cdef int64_t j, a, b
    for a in range(p):
        centre_out[a] = 0
        for j in range(n):
            centre_out[a] += x[j * p + a] - x[a]
        centre_out[a] = x[a] + centre_out[a] / n
    for j in range(n):
        for a in range(p):
            for b in range(a, p):
                work[a * p + b] += (x[j * p + a] - centre_out[a]) * (x[j * p + b] - centre_out[b])
    for a in range(p):
        if not work[a * p + a] > n * max(VARYING * centre_out[a] ** 2, 1 / LARGEST):
            return False
        inverse_scale_out[a] = sqrt(n / work[a * p + a])
    return cholesky(p, work, p, CONDITIONED, work + p * p)


cdef quantile_knots(const double[::1] values, int64_t count, int degree):
    """From sorted values, as `full_knots` has them; None unless they are distinct."""
    cdef int64_t j, below, last = values.shape[0] - 1
    result = np.empty(count + 2 * degree + 2)
    cdef double[::1] knots = result
    for j in range(degree + 1):
        knots[j], knots[count + degree + 1 + j] = values[0], values[last]
    for j in range(1, count + 1):
        below = j * last // (count + 1)
        knots[degree + j] = values[below] + <double> (j * last % (count + 1)) / (count + 1) * (
            values[min(below + 1, last)] - values[below]
        )
    for j in range(degree, degree + count + 1):
        if not knots[j] < knots[j + 1]:
            return None
    return result if first_unsupported(knots, degree, values) < 0 else None


cdef class SmallDesign:
    """An intercept, the columns of x, and a spline in t unless that is None. See `is_usable`."""

    cdef Columns columns
    cdef object starts, sizes
    cdef double[::1] spline_means
    cdef readonly bint is_usable

    def __cinit__(self, x not None, const int64_t[::1] groups not None, t, int64_t n_knots,
                  int degree):
        cdef Arena arena = Arena()
        cdef int64_t n = groups.shape[0], p = x.shape[1]
        cdef const double* values = arena.matrix(x, n, p, "x")
        require(n > 0 and p > 0 and n_knots >= 0 and degree > 0, "rows, columns and a spline")
        scaling, curves = np.empty((2, p)), []
        cdef double[:, ::1] out = scaling
        if not (self.group(groups) and all_within(n * p, values, -LARGEST, LARGEST)
                and standardize(n, p, values, &out[0, 0], &out[1, 0], arena.doubles(p + 1, p))):
            return
        if t is not None:
            if not all_within(n, arena.vector(t, n, "t"), -LARGEST, LARGEST):
                return
            ordered = t.copy()
            ordered.sort()
            knots = quantile_knots(ordered, n_knots, degree)
            if knots is None:
                return
            curves.append((Spline(knots, degree, True), t, None, -1, 1.0))
            self.spline_means = totals(curves[0], 0, n) / n
        self.columns = Columns(x, True, scaling[0], scaling[1], None, curves)
        self.is_usable = len(self.starts) - 1 > self.columns.matrix.width

    cdef bint group(self, const int64_t[::1] groups):
        """False unless the ids are sorted."""
        cdef int64_t j, size, count = 0, n = groups.shape[0]
        cdef int64_t seen = 0
        edges = np.empty(n + 1, dtype=np.int64)
        cdef int64_t[::1] starts = edges
        starts[0] = 0
        for j in range(1, n + 1):
            if j < n and groups[j] < groups[j - 1]:
                return False
            if j == n or groups[j] != groups[j - 1]:
                size, starts[count + 1] = j - starts[count], j
                seen, count = seen | <int64_t> 1 << min(size, LARGEST_SIZE + 1), count + 1
        self.starts = edges[:count + 1]
        if not seen >> (LARGEST_SIZE + 1):
            self.sizes = np.array([j for j in range(LARGEST_SIZE + 1) if seen >> j & 1], np.int64)
        return seen > 2

    def fit(self, y not None, tuple family not None, tuple limits not None, bint exchangeable,
            double tolerance, int64_t max_iter, double ddof):
        """The coefficients and their robust standard errors, as two rows; or None."""
        require(self.is_usable, "a usable design")
        cdef Arena arena = Arena()
        cdef int64_t j, n = self.columns.matrix.n_rows, width = self.columns.matrix.width
        cdef const double* response = arena.vector(y, n, "y")
        cdef double total = 0
        if not all_within(n, response, limits[0], limits[1]):
            return None
        for j in range(n):
            total += response[j]
        cdef Whitener whitener = Whitener(self.starts)
        by_size = exchangeable and family[:2] == ("identity", "constant")
        cdef Problem problem = Problem(
            self.columns, whitener.exchangeable(0) if exchangeable else whitener, family, y, None,
            None, total / n, exchangeable, False, self.sizes if by_size else None,
        )
        cdef Solver solver = Solver(problem, tolerance, max_iter, ddof * width, whitener.w.max_size)
        cdef Tile tile = new_tile(&problem.model)
        cdef double* work = arena.doubles(width + 1, solver.ld)
        result = np.empty((2, self.columns.matrix.n_linear + 1))
        cdef double[:, ::1] out = result
        cdef bint plain
        with nogil:
            solver.run(tile, &problem.model)
            plain = solver.outcome(width) == CONVERGED and not solver.at_boundary and (
                self.has_regular_meat(solver, work)
            )
            for j in range(out.shape[1] if plain else 0):
                self.write_contrast(j, work)
                out[0, j] = dot(width, work, coefficients_of(solver.point))
                solver.apply_bread(work, True)
                out[1, j] = sqrt(fabs(
                    quadratic(width, matrix_of(solver.sums, solver.ld, 1), solver.ld, work)
                ))
        return result if plain else None

    cdef bint has_regular_meat(self, Solver solver, double* work) noexcept nogil:
        cdef int64_t j, p = self.columns.matrix.n_linear + 1, ld = solver.ld
        cdef const double* information = matrix_of(solver.sums, ld, 0)
        memcpy(work, matrix_of(solver.sums, ld, 1), p * ld * sizeof(double))
        if not cholesky(p, work, ld, 0, work + p * ld):
            return False
        for j in range(p):
            if not work[j * ld + j] ** 2 > REGULAR * solver.scale * information[j * ld + j]:
                return False
        return True

    cdef void write_contrast(self, int64_t which, double* out) noexcept nogil:
        """A row of `Reporting.coefficients`: the intercept takes the curve's mean."""
        cdef int64_t j, p = self.columns.matrix.n_linear + 1
        cdef const double* inverse_scale = self.columns.matrix.inverse_scale
        for j in range(self.columns.matrix.width):
            if which:
                out[j] = inverse_scale[j] if j == which else 0
            elif j < p:
                out[j] = -self.columns.matrix.centre[j] * inverse_scale[j] if j else 1
            else:
                out[j] = self.spline_means[j - p]
