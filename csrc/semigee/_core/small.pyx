"""A small, plain fit in two calls: one prepares the design, and one solves.

They decline whatever would need an error, a warning or a second thought, and leave it to the
ordinary route. The passes and the solver are that route's own.
"""

import numpy as np

from .splines import Spline

from libc.math cimport fabs, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from .accumulate cimport matrix_of
from .arena cimport Arena, require
from .columns cimport Columns, Matrix
from .knots cimport first_without_value, write_quantiles
from .linalg cimport cholesky, dot, quadratic
from .problem cimport Model, Problem, Tile, coefficients_of, new_tile
from .solver cimport CONVERGED, Solver
from .splines cimport add_totals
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


cdef bint all_within(int64_t n, const double* values, double low, double high) noexcept nogil:
    cdef int64_t j
    cdef bint inside = True
    low, high = max(low, -LARGEST), min(high, LARGEST)
    for j in range(n):
        inside &= (values[j] >= low) & (values[j] <= high)
    return inside


cdef bint standardize(int64_t n, int64_t p, const double* x, double* centre_out,
                      double* inverse_scale_out, double* work) noexcept nogil:
    """`work` holds p (p + 1) zeros."""
    cdef int64_t j, a, b
    cdef double total
    for a in range(p):
        total = 0
        for j in range(n):
            total += x[j * p + a] - x[a]
        centre_out[a] = x[a] + total / n
        for b in range(a + 1):
            total = 0
            for j in range(n):
                total += (x[j * p + a] - centre_out[a]) * (x[j * p + b] - centre_out[b])
            work[b * p + a] = total
    for a in range(p):
        if not work[a * p + a] > n * max(VARYING * centre_out[a] ** 2, 1 / LARGEST):
            return False
        inverse_scale_out[a] = sqrt(n / work[a * p + a])
    return cholesky(p, work, p, CONDITIONED, work + p * p)


cdef quantile_knots(Arena arena, t, int64_t count, int degree):
    """As `full_knots` has them; None unless they are distinct, and identify the spline."""
    cdef int64_t j, n = len(t), size = count + 2 * degree + 2
    ordered, result = t.copy(), np.empty(size)
    ordered.sort()
    cdef const double* values = arena.vector(ordered, n, "t")
    cdef double* knots = <double*> arena.vector(result, size, "knots")
    for j in range(degree + 1):
        knots[j], knots[count + degree + 1 + j] = values[0], values[n - 1]
    write_quantiles(n, values, NULL, count, knots + degree + 1)
    for j in range(degree, degree + count + 1):
        if not knots[j] < knots[j + 1]:
            return None
    return result if first_without_value(size, knots, degree, n, values) < 0 else None


cdef void write_contrast(const Matrix* matrix, const double* totals, int64_t which,
                         double* out) noexcept nogil:
    """A row of `Reporting.coefficients`: the intercept takes the curve's mean."""
    cdef int64_t j, p = matrix.n_linear + 1
    for j in range(matrix.width):
        if which:
            out[j] = matrix.inverse_scale[j] if j == which else 0
        elif j < p:
            out[j] = -matrix.centre[j] * matrix.inverse_scale[j] if j else 1
        else:
            out[j] = totals[j - p] / matrix.n_rows


cdef class SmallRequest:
    """The options of a fit. Responses must lie within the `limits`."""

    def __cinit__(self, tuple family not None, tuple limits not None, bint exchangeable,
                  double tolerance, int64_t max_iter, double ddof):
        self.family, self.exchangeable = family, exchangeable
        self.lowest, self.highest = limits
        self.tolerance, self.max_iter, self.ddof = tolerance, max_iter, ddof
        self.by_size = exchangeable and family[:2] == ("identity", "constant")


cdef class SmallFit:
    """`table` has the coefficients over their robust standard errors. `Review` finds the rest."""


cdef class SmallDesign:
    """An intercept, the columns of x, and a spline in t unless that is None. See `is_usable`.

    `knots` is a whole knot vector, or a count to place at quantiles. The caller says whether it
    `keeps_sizes`, that is sums for each of its distinct cluster `sizes`.
    """

    def __cinit__(self, x not None, const int64_t[::1] groups not None, t, knots, int degree):
        cdef Arena arena = Arena()
        cdef int64_t n = groups.shape[0], p = x.shape[1]
        cdef const double* values = arena.matrix(x, n, p, "x")
        require(n > 0 and p > 0 and degree > 0, "rows, columns and a spline")
        self.x, self.t, self.centre, self.inverse_scale = x, t, np.empty(p), np.empty(p)
        cdef double* centre = <double*> arena.vector(self.centre, p, "centre")
        cdef double* inverse_scale = <double*> arena.vector(self.inverse_scale, p, "inverse_scale")
        if not (self.group(groups) and all_within(n * p, values, -LARGEST, LARGEST) and standardize(
            n, p, values, centre, inverse_scale, arena.doubles(p + 1, p)
        )):
            return
        if t is not None and not all_within(n, arena.vector(t, n, "t"), -LARGEST, LARGEST):
            return
        if t is not None and type(knots) is int:
            require(knots >= 0, "a count of knots")
            knots = quantile_knots(arena, t, knots, degree)
            if knots is None:
                return
        self.knots, self.columns = knots, self.with_curve(knots, degree)
        self.width = self.columns.matrix.width
        self.is_usable = len(self.starts) - 1 > self.width

    cdef Columns with_curve(self, knots, int degree):
        curves = [] if self.t is None else [(Spline(knots, degree, True), self.t, None, -1, 1.0)]
        return Columns(self.x, True, self.centre, self.inverse_scale, None, curves)

    cdef bint group(self, const int64_t[::1] groups) except -1:
        """False unless the ids are sorted, and some repeat."""
        cdef int64_t j, count = 0, n = groups.shape[0]
        edges, seen = np.empty(n + 1, dtype=np.int64), np.zeros(n + 1, dtype=np.uint8)
        cdef int64_t[::1] starts = edges
        cdef unsigned char[::1] has_size = seen
        starts[0] = 0
        for j in range(1, n + 1):
            if j < n and groups[j] < groups[j - 1]:
                return False
            if j == n or groups[j] != groups[j - 1]:
                has_size[j - starts[count]], starts[count + 1] = True, j
                count += 1
        self.starts, self.sizes = edges[:count + 1], seen.nonzero()[0]
        return count < n

    cdef Problem posed(self, Columns columns, y, SmallRequest request):
        """None if a response is impossible."""
        cdef Whitener whitener = Whitener(self.starts)
        cdef Problem problem = Problem(
            columns, whitener.exchangeable(0) if request.exchangeable else whitener, request.family,
            y, None, None, 0, request.exchangeable, False,
            self.sizes if request.by_size and self.keeps_sizes else None,
        )
        cdef Model* model = &problem.model
        cdef int64_t j
        cdef double total = 0
        for j in range(model.matrix.n_rows):
            total += model.y[j]
        model.average = total / model.matrix.n_rows
        return problem if all_within(
            model.matrix.n_rows, model.y, request.lowest, request.highest
        ) else None

    cdef Solver solved(self, Problem problem, SmallRequest request, penalty, double n_effective,
                       start=None, restrictions=None):
        """None unless it converged, with nothing to report."""
        cdef Solver solver = Solver(problem, request.tolerance, request.max_iter,
                                    request.ddof * n_effective, problem.model.whitening.max_size,
                                    penalty, start, restrictions)
        cdef Tile tile = new_tile(&problem.model)
        with nogil:
            solver.run(tile, &problem.model)
        return solver if solver.outcome(solver.width) == CONVERGED and not (
            solver.at_boundary
        ) else None

    def fit(self, y not None, SmallRequest request not None, penalty=None, n_effective=None,
            start=None):
        """A `SmallFit`, or None."""
        require(self.is_usable, "a usable design")
        cdef const Matrix* matrix = &self.columns.matrix
        cdef int64_t j, width = matrix.width, p = matrix.n_linear + 1
        cdef Problem problem = self.posed(self.columns, y, request)
        cdef Solver solver = None if problem is None else self.solved(
            problem, request, penalty, width if n_effective is None else n_effective, start
        )
        if solver is None:
            return None
        cdef double* work = solver.arena.doubles(width + 2, solver.ld)
        cdef double* totals = work + (width + 1) * solver.ld
        if not self.has_regular_meat(solver, work):
            return None
        if matrix.n_curves:
            add_totals(solver.arena, matrix.curves, 0, matrix.n_rows, totals)
        cdef SmallFit result = SmallFit.__new__(SmallFit)
        result.design, result.request, result.solver = self, request, solver
        result.y, result.penalty, result.table = y, penalty, np.empty((2, p))
        result.contrasts = solver.arena.doubles(p, width)
        cdef double* out = <double*> solver.arena.matrix(result.table, 2, p, "a table")
        for j in range(p):
            write_contrast(matrix, totals, j, result.contrasts + j * width)
            memcpy(work, result.contrasts + j * width, width * sizeof(double))
            out[j] = dot(width, work, coefficients_of(solver.point))
            solver.apply_bread(work, True)
            out[p + j] = sqrt(fabs(
                quadratic(width, matrix_of(solver.sums, solver.ld, 1), solver.ld, work)
            ))
        return result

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
