"""Both parameters of ARMA(1,1) by the Gaussian likelihood, without the GIL.

The coordinates are those of `ArmaCovariance.axes`: gamma, and u with decay ((1 - u) / u)^2 / gap.
"""

import numpy as np

from libc.math cimport INFINITY, log
from libc.string cimport memcpy, memset

from .accumulate cimport accumulate, matrix_of
from .arena cimport require
from .family cimport is_linear
from .likelihood cimport add_dealt_sums, deal_out, most_blocks
from .linalg cimport add_scaled, quadratic
from .problem cimport Problem, coefficients_of, new_tile, point_size
from .solver cimport CONVERGED
from .whiten cimport INDEPENDENT, KALMAN, Whitener

# An estimate this near to a bound is reported as being at it.
cdef double EDGE = 1e-5
AT_EDGE = EDGE

cdef enum:
    # A fit that has not settled by then is left to the damped alternation.
    MOST_ROUNDS = 30


cdef inline double decay_at(double u, double gap) noexcept nogil:
    return (1 - u) * (1 - u) / (u * u * gap)


cdef bint solves(Solver solver, Tile tile, const Model* model) noexcept nogil:
    solver.run(tile, model)
    return solver.status == CONVERGED and not solver.exact


cdef bint steps(Solver solver, Tile tile, const Model* model) noexcept nogil:
    """One scoring step, which solves linear equations. It leaves the sandwich to a later pass."""
    solver.point.wants_meat = False
    accumulate(tile, model, solver.point, 0, model.whitening.n_clusters, solver.sums)
    return not solver.advance() and not (solver.exact or solver.halvings)


cdef class ArmaSearch(Objective):
    """For a whitener's clusters. A first search starts from the best two `coarse` points."""

    def __cinit__(self, Whitener clusters not None, lower, upper, double gap, coarse not None):
        self.arena, self.scoring, self.clusters = Arena(), Scoring(lower, upper), clusters.w
        require(self.scoring.size == 2 and len(coarse) >= 2, "two coordinates and two starts")
        self.arena.views.append(clusters)
        self.gap, self.n_coarse = gap, len(coarse)
        self.coarse = self.arena.matrix(coarse, self.n_coarse, 2, "coarse")
        self.residuals = self.arena.doubles(clusters.w.n_rows)
        self.blocks = <sg_steps*> self.arena.allocate(most_blocks(&self.clusters), sizeof(sg_steps))

    cdef int slope(self, const double* point, double* out) except -1 nogil:
        self.evaluate(point, True, out)
        return 0

    cdef void evaluate(self, const double* point, bint with_slopes, double* out) noexcept nogil:
        """As `Likelihood.slope`, carried to these coordinates."""
        cdef double[44] sums
        cdef double[4] theta = [1 - point[0], 0, point[0], decay_at(point[1], self.gap)]
        cdef double[8] jacobian = [-1, 0, 1, 0,
                                   0, 0, 0, -2 * theta[3] / (point[1] * (1 - point[1]))]
        cdef double curvature, n = self.clusters.n_rows
        cdef int64_t a, b, i, j
        memset(sums, 0, sizeof(sums))
        memset(out, 0, 7 * sizeof(double))
        add_dealt_sums(self.n_blocks, self.blocks, theta, with_slopes, sums)
        self.squares = sums[1]
        cdef double scale = self.known or sums[1] / n
        out[0] = (sums[0] + sums[1] / scale) / n + log(scale) if scale > 0 else INFINITY
        for i in range(4):
            for a in range(2):
                out[1 + a] += jacobian[4 * a + i] * (sums[4 + i] + sums[8 + i] / scale) / n
            for j in range(4):
                curvature = (sums[12 + 4 * i + j] + sums[28 + 4 * i + j] / scale
                             - (0 if self.known else sums[4 + i] * sums[4 + j] / n)) / n
                for a in range(2):
                    for b in range(2):
                        out[3 + 2 * a + b] += jacobian[4 * a + i] * curvature * jacobian[4 * b + j]

    cdef bint find(self, bint from_best, bint roughly) noexcept nogil:
        """Sets `best`. False where the likelihood is too flat for scoring."""
        cdef double[7] found
        cdef double[2] point, values = [INFINITY, INFINITY]
        cdef int64_t[2] places = [0, 0]
        cdef int64_t k
        cdef double least = INFINITY
        self.n_blocks = deal_out(&self.clusters, self.residuals, self.blocks)
        if from_best:
            return self.scoring.descend(self, self.best, roughly)
        self.scoring.forget()
        for k in range(self.n_coarse):
            self.evaluate(self.coarse + 2 * k, False, found)
            if found[0] < values[0]:
                values[0], places[0], values[1], places[1] = found[0], k, values[0], places[0]
            elif found[0] < values[1]:
                values[1], places[1] = found[0], k
        for k in range(2):
            memcpy(point, self.coarse + 2 * places[k], sizeof(point))
            if not self.scoring.descend(self, point, roughly):
                return False
            if self.scoring.here[0] < least:
                least = self.scoring.here[0]
                memcpy(self.best, point, sizeof(point))
        return True

    cdef bint is_at_edge(self) noexcept nogil:
        return min(self.best[0] - self.scoring.lower[0], self.scoring.upper[0] - self.best[0],
                   self.best[1] - self.scoring.lower[1],
                   self.scoring.upper[1] - self.best[1]) <= EDGE

    cdef void read_residuals(self, Tile tile, const Model* model,
                             const Point* point) noexcept nogil:
        tile.begin(model, point, 0)
        while tile.advance(model.whitening.n_clusters):
            memcpy(self.residuals + tile.first_row, tile.residual, tile.n_rows * sizeof(double))

    cdef bint alternate(self, Solver solver, Tile tile, Model* model, Point* spare) noexcept nogil:
        """The mean and the covariance in turn, as `fit_basis` has it. False unless they settle."""
        cdef Whitening* w = &model.whitening
        cdef double[7] found
        cdef int64_t turn
        cdef bint takes_one_step = is_linear(&model.family)
        w.kind, self.known = INDEPENDENT, 0
        solver.restart(model.average, NULL)
        if not solves(solver, tile, model):
            return False
        for turn in range(1, min(solver.max_iter, MOST_ROUNDS) + 1):
            memcpy(spare, solver.point, point_size(model) * sizeof(double))
            self.read_residuals(tile, model, spare)
            if not self.find(turn > 1, turn == 1):
                return False
            w.kind, w.decay = KALMAN, decay_at(self.best[1], self.gap)
            w.noise, w.intercept, w.serial = 1 - self.best[0], 0, self.best[0]
            solver.restart(model.average, spare)
            if not (steps if takes_one_step else solves)(solver, tile, model):
                return False
            add_scaled(solver.width, -1, coefficients_of(solver.point), coefficients_of(spare))
            if turn > 1 and quadratic(
                solver.width, matrix_of(solver.sums, solver.ld, 0), solver.ld,
                coefficients_of(spare),
            ) <= solver.tolerance ** 2 * solver.scale * w.n_rows:
                if takes_one_step and not solves(solver, tile, model):
                    return False
                self.evaluate(self.best, False, found)
                solver.scale = self.squares / (w.n_rows - solver.df_lost)
                solver.iteration, solver.at_boundary = turn, self.is_at_edge()
                return True
        return False

    def settle(self, Problem problem not None, Solver solver not None):
        """Alternates on one problem. Returns the best point, or None; the solver has the rest."""
        cdef Model model = problem.model
        require(model.whitening.kind == KALMAN and model.matrix.n_rows == self.clusters.n_rows
                and model.matrix.width == solver.width and not solver.model.n_sizes,
                "a matching problem and solver")
        cdef Tile tile = new_tile(&model)
        cdef Point* spare = <Point*> tile.arena.doubles(point_size(&model))
        cdef bint settled
        with nogil:
            settled = self.alternate(solver, tile, &model, spare)
        return np.array([self.best[0], self.best[1]]) if settled else None

    def search(self, residuals not None, double known, start=None):
        """The best point, or None. A `known` scale of 0 is profiled out."""
        cdef Arena arena = Arena()
        cdef int64_t n = self.clusters.n_rows
        cdef bint found, from_best = start is not None
        memcpy(self.residuals, arena.vector(residuals, n, "residuals"), n * sizeof(double))
        self.known = known
        if from_best:
            self.best[0], self.best[1] = start
        with nogil:
            found = self.find(from_best, False)
        return np.array([self.best[0], self.best[1]]) if found else None
