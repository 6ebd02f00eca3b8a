"""The figures that the summary of a small fit shows or judges, beyond its coefficients."""

import numpy as np

from libc.stdint cimport int64_t
from libc.string cimport memcpy

from .accumulate cimport accumulate, matrix_of
from .arena cimport Arena, require
from .columns cimport Columns
from .linalg cimport cholesky, dot, mirror, solve_lower
from .problem cimport SCORING, Problem, Tile, coefficients_of, new_tile
from .small cimport SmallFit
from .solver cimport Solver
from .whiten cimport Whitener

# With this determinant, the correlations of a test's scores are far from losing rank.
cdef double FULL_RANK = 1e-9


cdef class Review:
    """Each method takes its passes at the fitted coefficients and correlation."""

    cdef SmallFit fit
    cdef int64_t width, count
    cdef Problem fitted
    cdef object coefficients, own_loadings
    cdef readonly double correlation, scale
    cdef readonly int64_t n_iter

    def __cinit__(self, SmallFit fit not None):
        require(fit.solver is not None, "a fit of a design")
        self.fit, self.width, self.count = fit, fit.solver.width, fit.table.shape[1]
        self.coefficients, self.correlation = fit.solver.estimates()[:2]
        self.scale, self.n_iter = fit.solver.scale, fit.solver.iteration
        self.fitted = self.held(fit.design.columns, True)
        self.own_loadings = self.loadings(fit.solver, 0)

    cdef Problem held(self, Columns columns, bint correlated, weights=None):
        cdef Whitener whitener = Whitener(self.fit.design.starts)
        if correlated and self.fit.request.exchangeable:
            whitener = whitener.exchangeable(self.correlation)
        return Problem(columns, whitener, self.fit.request.family, self.fit.y, weights, None,
                       self.fit.solver.model.average)

    cdef loadings(self, Solver solver, int64_t first):
        """The solver's bread times the contrast of each coefficient from the `first` on."""
        cdef int64_t j, k
        cdef Arena arena = Arena()
        cdef double* row = arena.doubles(self.width)
        result = np.empty((self.width, self.count - first))
        cdef double[:, ::1] out = result
        for k in range(first, self.count):
            memcpy(row, self.fit.contrasts + k * self.width, self.width * sizeof(double))
            solver.apply_bread(row, True)
            for j in range(self.width):
                out[j, k - first] = row[j]
        return result

    def curve_edf(self):
        """The width of the curve, less the trace of the bread times the penalty."""
        cdef Solver solver = self.fit.solver
        cdef Arena arena = Arena()
        cdef double* row = arena.doubles(self.width)
        cdef double total = self.width - self.count
        cdef int64_t k
        for k in range(self.count, self.width if solver.penalty != NULL else 0):
            memcpy(row, solver.penalty + k * self.width, self.width * sizeof(double))
            solver.apply_bread(row, False)
            total -= row[k]
        return total

    def variance_shares(self):
        """Those of `Problem`, for the coefficients."""
        return self.fitted.variance_shares(
            self.coefficients, self.own_loadings, None, 0, len(self.fit.design.starts) - 1
        )

    def effects(self):
        """Of each cluster on each slope."""
        return self.fitted.cluster_scores(self.coefficients).dot(self.own_loadings[:, 1:])

    def independent_step(self, weights=None):
        """One step of the slopes towards independence, and each cluster's part in it; or None."""
        cdef Problem problem = self.held(self.fit.design.columns, False, weights)
        cdef Solver solver = Solver(problem, 0, 1, 0, 1, self.fit.penalty)
        cdef Tile tile = new_tile(&problem.model)
        cdef int64_t k
        cdef bint is_regular
        with nogil:
            solver.point.mode = SCORING
            memcpy(coefficients_of(solver.point), coefficients_of(self.fit.solver.point),
                   self.width * sizeof(double))
            accumulate(tile, &problem.model, solver.point, 0, problem.model.whitening.n_clusters,
                       solver.sums)
            is_regular = solver.solve(matrix_of(solver.sums, solver.ld, 0), False)
        if not is_regular:
            return None
        step = np.empty(self.count - 1)
        cdef double[::1] out = step
        for k in range(1, self.count):
            out[k - 1] = dot(self.width, self.fit.contrasts + k * self.width, solver.step)
        return step, problem.cluster_scores(self.coefficients).dot(self.loadings(solver, 1))

    def score_statistics(self, knots not None, int degree, list nulls not None):
        """With an unpenalized curve on these knots: the robust statistic of each matrix of
        restrictions on that curve. None unless all are regular."""
        require(self.fit.design.t is not None, "a design with a curve")
        cdef Problem problem = self.held(self.fit.design.with_curve(knots, degree), True)
        cdef int64_t width = problem.model.matrix.width
        cdef Solver solver
        cdef double statistic
        found = []
        for rows in nulls:
            restrictions = np.zeros((len(rows), width))
            restrictions[:, self.count:] = rows
            solver = self.fit.design.solved(problem, self.fit.request, None, 0, None, restrictions)
            statistic = -1 if solver is None else statistic_at_null(solver)
            if statistic < 0:
                return None
            found.append(statistic)
        return found


cdef double statistic_at_null(Solver solver) except? -1:
    """Negative unless the covariance of the restrictions' scores is clearly of full rank."""
    cdef int64_t i, j, n = solver.width, ld = solver.ld, q = solver.n_restrictions
    cdef double* meat = matrix_of(solver.sums, ld, 1)
    cdef double* covariance = solver.arena.doubles(q + 3, q)
    cdef double* score = covariance + q * q
    cdef double* variances = score + q
    cdef double determinant = 1
    mirror(n, meat, ld)
    for i in range(q):
        for j in range(n):
            solver.work[j] = dot(n, meat + j * ld, solver.directions + i * n)
            score[i] += solver.directions[i * n + j] * matrix_of(solver.sums, ld, 0)[j * ld + n]
        for j in range(i, q):
            covariance[i * q + j] = dot(n, solver.work, solver.directions + j * n)
        variances[i] = covariance[i * q + i]
    if not cholesky(q, covariance, q, 0, variances + q):
        return -1
    for i in range(q):
        determinant *= covariance[i * q + i] ** 2 / variances[i]
    solve_lower(q, covariance, q, score)
    return dot(q, score, score) if determinant > FULL_RANK else -1
