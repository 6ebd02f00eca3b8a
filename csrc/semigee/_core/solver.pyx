"""Fisher scoring with moment estimates, as a machine that is fed the sums of each pass.

It never reads a row, so the passes may run on this thread, on a pool or on a cluster.
"""

import numpy as np

from .accumulate import unpack

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, expm1, fabs, isfinite, log, sqrt
from libc.string cimport memcpy, memset

from .accumulate cimport accumulate, matrix_of, sums_size
from .arena cimport require
from .family cimport BINOMIAL, is_linear, is_unit_free, link_of
from .linalg cimport (
    add_scaled, cholesky, divide, dot, eliminate, quadratic, solve_lower, solve_upper,
)
from .problem cimport (
    BY_SIZE, POINT_HEADER, SCORING, STARTING, Problem, coefficients_of, new_tile, point_size,
)
from .vector cimport vec
from .whiten cimport EXCHANGEABLE


# A column is collinear when less than this share of its square is its own.
cdef double PIVOT = 1e-12
PIVOT_TOLERANCE = PIVOT
# How near estimated correlations may come to 1, and to the exchangeable lower limit.
cdef double HIGHEST = 0.9999, LOWEST_SHARE = 0.99
# The squared relative error of a fitted value: eight units in the last place.
cdef double ROUNDING = 64 * DBL_EPSILON * DBL_EPSILON
# Residuals within a hundred times that error are an exact fit.
cdef double EXACT = 1e4
# Moments of a poor mean would mislead, so they wait until its step is below this many residual
# standard deviations, or for PATIENCE iterations.
cdef double SETTLED = 0.1
# Under separation the residuals vanish while the steps, on the log or logit scale, stay long.
cdef double LONG_STEP = 1e-3, VANISHED = 1e-11
SEPARATING_STEP, SEPARATING_CHANGE = LONG_STEP, sqrt(VANISHED)
# A step that multiplies the Pearson statistic by this has gone too far.
cdef double OVERSHOOT = 10
# The sandwich is formed once the next change is expected within this many tolerances.
cdef double LIKELY_LAST = 2
# Information is reused until the fit has moved this many times the rate, and at most STALEST.
# Anderson's steps make up for most of its error.
cdef double STALE_RATES = 3, STALEST = 0.1

cdef enum:
    PATIENCE = 10
    # After this many halvings, a step is below rounding error.
    MOST_HALVINGS = 40


cdef Status verdict(Status ending, bint at_edge, bint exact, bint no_events, double n_clusters,
                    double n_effective) noexcept nogil:
    """The one rule for how a fit ended, given how its iterations did. The gravest cause is first.

    `n_effective` counts the coefficients whose variance is to come from the clusters' scores.
    """
    if at_edge and ending <= SEPARATION:
        return BOUNDARY
    if ending != CONVERGED:
        return ending
    if exact:
        return EXACT_FIT
    if no_events:
        return NO_EVENTS
    return TOO_FEW_CLUSTERS if n_clusters <= n_effective else CONVERGED


def judge(int ending, bint at_edge=False, bint exact=False, double n_clusters=1,
          double n_effective=0):
    """That rule, for a fit whose iterations were not a `Solver`'s."""
    return verdict(<Status> ending, at_edge, exact, False, n_clusters, n_effective)


cdef double exchangeable_moment(double products, double pairs, double df_lost, int64_t max_size,
                                bint* at_boundary) noexcept nogil:
    """From the pairs' products of residuals, over the scale."""
    if pairs == 0:
        return 0
    cdef double lowest = -LOWEST_SHARE / max(max_size - 1, 1)
    cdef double rho = products / (pairs - df_lost if pairs > df_lost else pairs)
    at_boundary[0] = not lowest <= rho <= HIGHEST
    return min(max(rho, lowest), HIGHEST)


cdef void follow_moment(Secant* search, double gap, bint is_smooth) noexcept nogil:
    """Moves the correlation towards its moment estimate, which is `gap` away. It takes the secant
    step where the moments change slowly enough for that to be safe."""
    cdef double rho = search.rho
    cdef double slope = (search.last_gap - gap) / (rho - search.last_rho) if is_smooth else 1
    cdef bint safe = 0.5 < slope < 3 and fabs(gap) < 0.2 * min(rho, 1 - rho)
    search[0] = Secant(rho + (gap / slope if safe else gap), rho, gap)


cdef inline const double* edge_counts(const Sums* sums, bint settled) noexcept nogil:
    if settled:
        return <const double*> sums.on_edge
    return <const double*> sums.near_edge


def edge_of(const double[::1] sums not None, bint settled):
    """From a pass with the sandwich: the end of its range that some mean is at, or None."""
    require(sums.shape[0] >= sums_size(0, 0), "the sums of a pass")
    cdef const double* counts = edge_counts(<const Sums*> &sums[0], settled)
    return 1 if counts[1] else 0 if counts[0] else None


cdef inline double whitened_squares(Solver solver) noexcept nogil:
    return matrix_of(solver.sums, solver.ld, 0)[solver.width * (solver.ld + 1)]


cdef inline double scale_of(Solver solver, double pearson) noexcept nogil:
    """Firth's term belongs to the family's own variance, so it holds the scale at 1."""
    return 1 if solver.model.firth else pearson / (solver.sums.rows - solver.df_lost)


cdef inline void to_mean_weight_one(Sums* sums) noexcept nogil:
    """For the moments, which are all the fields from `pearson` on."""
    cdef double* moment = &sums.pearson
    while moment <= &sums.expected_square:
        moment[0] *= sums.rows / sums.weight
        moment += 1


cdef inline double size_under_information(Solver solver, const double* x) noexcept nogil:
    """x'Hx. With weights on one side that could be negative, and the diagonal stands in for H."""
    cdef const double* information = matrix_of(solver.sums, solver.ld, 0)
    cdef int64_t i
    cdef double total = 0
    if not solver.model.weighting:
        return max(quadratic(solver.width, information, solver.ld, x), 0.0)
    for i in range(solver.width):
        total += fabs(information[i * solver.ld + i]) * x[i] * x[i]
    return total


cdef double penalty_noise(Solver solver) noexcept nogil:
    """A large penalty times the coefficients cancels, which leaves rounding error in the step."""
    cdef int64_t i, j, n = solver.width
    cdef double size, total = 0, information = 1e-300
    for i in range(n if solver.penalty != NULL else 0):
        size = 0
        for j in range(n):
            size += fabs(solver.penalty[i * n + j] * coefficients_of(solver.point)[j])
        total += size * size
        if size:
            information += fabs(matrix_of(solver.sums, solver.ld, 0)[i * (solver.ld + 1)])
    return total / information


cdef inline bint has_overshot(Solver solver) noexcept nogil:
    """Whether the last step gave impossible means, or a far worse fit."""
    return not isfinite(whitened_squares(solver)) or (
        not is_linear(&solver.model.family)
        and solver.sums.pearson > OVERSHOOT * solver.last_pearson
    )


cdef inline bint is_separating(Solver solver, Progress progress) noexcept nogil:
    return progress.longest > LONG_STEP and progress.moved < VANISHED * min(
        solver.first_squares, max(solver.sums.pearson, 1.0)
    )


cdef inline bint stop_at_singularity(Solver solver) noexcept nogil:
    """Information that was regular at an earlier point has been lost on the way to infinity."""
    if not solver.has_accepted:
        solver.status = SINGULAR
        return True
    return solver.finish(SEPARATION if is_unit_free(solver.model.family.link) else ITERATION_LIMIT)


cdef class Solver:
    """Solves the equations of problems shaped like `problem`.

    `df_lost` is the degrees of freedom that the moments lose, and `max_size` the largest cluster
    in all the data. `start` is a point to begin from. With `restrictions` R, it solves the
    equations within the coefficients for which R beta = 0.
    """

    def __cinit__(self, Problem problem not None, double tolerance, int64_t max_iter,
                  double df_lost, int64_t max_size, penalty=None, start=None,
                  restrictions=None):
        self.arena = Arena()
        self.arena.views.append(problem)
        self.model = problem.model
        self.width, self.ld = self.model.matrix.width, self.model.matrix.ld
        self.tolerance, self.max_iter = tolerance, max_iter
        self.df_lost, self.max_size = df_lost, max_size
        self.penalty = self.arena.matrix(penalty, self.width, self.width, "penalty")
        cdef int64_t ld = self.ld, size = point_size(&self.model)
        cdef double* memory = self.arena.doubles(3 * size + (ld + 3) * ld)
        self.point, self.accepted = <Point*> memory, <Point*> (memory + size)
        self.proposed, self.step = <Point*> (memory + 2 * size), memory + 3 * size
        self.last_step, self.work = self.step + ld, self.step + 2 * ld
        self.factor = self.step + 3 * ld
        self.sums = <Sums*> self.arena.doubles(sums_size(ld, self.model.n_sizes))
        self.known = self.arena.doubles(ld, ld)
        self.damper, self.anderson = Damper(), Anderson(self.width + 2)
        if restrictions is not None:
            size = self.n_restrictions = len(restrictions)
            require(size <= self.width and not self.model.n_sizes, "restrictions that can hold")
            self.restrictions = self.arena.matrix(restrictions, size, self.width, "restrictions")
            self.directions = self.arena.doubles(size, self.width)
            self.coupling = self.arena.doubles(size, size)
        self.restart(self.model.average, <const Point*> self.arena.vector(
            start, point_size(&self.model), "start"
        ))

    cdef void restart(self, double average, const Point* start) noexcept nogil:
        cdef const Model* m = &self.model
        cdef int64_t size = (POINT_HEADER + self.ld) * sizeof(double)
        self.iteration = self.halvings = 0
        self.has_accepted = self.finishing = self.at_boundary = self.exact = False
        self.last_pearson = self.last_change = INFINITY
        self.status, self.model.average = ITERATION_LIMIT, average
        self.damper.restart()
        self.anderson.restart()
        self.correlating = start != NULL
        # The constant model is where halving leads if the first step gives impossible means.
        memset(self.accepted, 0, size)
        self.accepted.correlation = 0 if m.whitening.kind == EXCHANGEABLE else INFINITY
        if m.matrix.intercept and isfinite(link_of(m.family.link, average)):
            coefficients_of(self.accepted)[0] = link_of(m.family.link, average)
        memcpy(self.point, start if start != NULL else self.accepted, size)
        self.point.mode, self.point.wants_meat, self.point.has_bread = SCORING, False, False
        self.point.knows_information, self.design = False, NULL
        if start != NULL and is_linear(&m.family) and not m.free_correlation:
            # One pass is then enough, if the start is the solution.
            self.point.wants_meat = True
        if is_linear(&m.family) and m.n_sizes:
            self.point.mode = BY_SIZE
        elif start == NULL and not is_linear(&m.family):
            self.point.mode, coefficients_of(self.point)[0] = STARTING, 0

    cdef void restore(self, const double* source, int64_t count) noexcept nogil:
        """Fills in what a pass left out of `count` matrices: all but the residual's column."""
        cdef int64_t i, k, n = self.width, ld = self.ld
        for k in range(count):
            for i in range(n if k != 1 else 0):
                memcpy(matrix_of(self.sums, ld, k) + i * ld, source + (k * ld + i) * ld,
                       n * sizeof(double))

    cdef bint solve(self, const double* information, bint factored) noexcept nogil:
        """The scoring step. `information` has the score as its last column."""
        cdef int64_t i, n = self.width, ld = self.ld
        if not factored:
            memcpy(self.factor, information, n * ld * sizeof(double))
        for i in range(n):
            self.step[i] = information[i * ld + n]
            if self.penalty != NULL:
                self.step[i] -= dot(n, self.penalty + i * n, coefficients_of(self.point))
                add_scaled(0 if factored else n, 1, self.penalty + i * n, self.factor + i * ld)
        if not (factored or (eliminate(n, self.factor, ld, PIVOT, self.work) if self.model.weighting
                             else cholesky(n, self.factor, ld, PIVOT, self.work))):
            return False
        self.apply_bread(self.step, False)
        return self.restrict(factored) if self.n_restrictions else True

    cdef void apply_bread(self, double* x, bint transposed) noexcept nogil:
        """Multiplies by the inverse of the information."""
        if self.model.weighting:
            divide(self.width, self.factor, self.ld, transposed, x)
        else:
            solve_lower(self.width, self.factor, self.ld, x)
            solve_upper(self.width, self.factor, self.ld, x)

    cdef void attach_bread(self) noexcept nogil:
        """Asks for the same point again, now that Firth's term can be found there."""
        cdef double* bread = coefficients_of(self.point) + self.ld
        cdef int64_t i
        memset(bread, 0, self.ld * self.ld * sizeof(double))
        for i in range(self.width):
            bread[i * self.ld + i] = 1
            self.apply_bread(bread + i * self.ld, False)
        self.point.has_bread = self.point.knows_information = True

    cdef bint restrict(self, bint factored) noexcept nogil:
        """step -= inverse(H) R' inverse(R inverse(H) R') R (beta + step), by Lagrange's method."""
        cdef int64_t i, j, n = self.width, q = self.n_restrictions
        cdef const double* row
        for i in range(0 if factored else q):
            row = self.restrictions + i * n
            memcpy(self.directions + i * n, row, n * sizeof(double))
            self.apply_bread(self.directions + i * n, False)
            for j in range(q):
                self.coupling[j * q + i] = dot(n, self.restrictions + j * n,
                                               self.directions + i * n)
        if not (factored or eliminate(q, self.coupling, q, 0, self.work)):
            return False
        for i in range(q):
            row = self.restrictions + i * n
            self.work[i] = dot(n, row, coefficients_of(self.point)) + dot(n, row, self.step)
        divide(q, self.coupling, q, False, self.work)
        for i in range(q):
            add_scaled(n, -self.work[i], self.directions + i * n, self.step)
        return True

    cdef double exchangeable_moment(self, double products, double pearson) noexcept nogil:
        return exchangeable_moment(products / scale_of(self, pearson), self.sums.pairs,
                                   self.df_lost, self.max_size, &self.at_boundary)

    cdef void mix_sizes(self, double rho, double* out) noexcept nogil:
        """From a pass by size: the cross-products of a pass at this correlation."""
        cdef int64_t k, ld = self.ld, size = (self.width + 1) * ld
        cdef const double* counts = matrix_of(self.sums, ld, 2 + self.model.n_sizes)
        cdef double share
        memset(out, 0, size * sizeof(double))
        vec.add_multiple(size, 1 / (1 - rho), matrix_of(self.sums, ld, 0), out)
        for k in range(self.model.n_sizes):
            if counts[k] and rho:
                share = -rho / (1 - rho) / (1 + (self.model.sizes[k] - 1) * rho)
                vec.add_multiple(size, share, matrix_of(self.sums, ld, 2 + k), out)

    cdef bint solve_by_size(self) noexcept nogil:
        """Solves the linear exchangeable model on its sufficient sums; a last pass confirms it."""
        cdef int64_t k, n = self.width, ld = self.ld
        cdef const double* gram = matrix_of(self.sums, ld, 0)
        cdef const double* counts = matrix_of(self.sums, ld, 2 + self.model.n_sizes)
        cdef double* all_totals = matrix_of(self.sums, ld, 1)
        cdef double pearson, totals, gap, rho = self.point.correlation
        rho = rho if 0 < rho < HIGHEST else 0
        cdef Secant search = Secant(rho, 0, 0)
        # This pass has no meat, so there is room in its place.
        memset(all_totals, 0, ld * ld * sizeof(double))
        for k in range(self.model.n_sizes):
            if counts[k]:
                vec.add_multiple(ld * ld, 1, matrix_of(self.sums, ld, 2 + k), all_totals)
        for turn in range(self.max_iter):
            self.point.correlation = rho
            self.mix_sizes(rho, self.known)
            if not self.solve(self.known, False):
                self.status = SINGULAR
                return True
            self.step[n] = -1
            pearson = quadratic(n + 1, gram, ld, self.step)
            totals = quadratic(n + 1, all_totals, ld, self.step)
            self.step[n] = 0
            if not pearson > 1e-10 * self.sums.pearson:
                break
            gap = self.exchangeable_moment(0.5 * (totals - pearson), pearson) - rho
            if fabs(gap) <= 0.5 * self.tolerance:
                break
            follow_moment(&search, gap, turn > 1 and not self.at_boundary)
            rho = search.rho
        # These sums are differences, which near a correlation of 1 lose too many digits to keep.
        self.point.knows_information = self.max_size * rho < 1e3 * (1 - rho)
        add_scaled(n, 1, self.step, coefficients_of(self.point))
        self.point.mode, self.point.wants_meat, self.correlating = SCORING, True, True
        return False

    cdef double propose_decay(self) noexcept nogil:
        """Steps towards the decay at which neighbours' products have their expected sum.

        That sum is extended from the present decay as if the gaps had a gamma distribution,
        which is exact when they are equal. Returns the present mismatch, as a correlation.
        """
        cdef const Sums* s = self.sums
        cdef bint was_off = self.point.correlation == INFINITY
        if s.pairs == 0:
            return 0
        self.proposed.alternating = s.odd_products < 0
        cdef double target = (s.products - 2 * min(s.odd_products, 0.0)) * (
            s.pairs / (s.pairs - self.df_lost) if s.pairs > self.df_lost else 1
        ) / scale_of(self, s.pearson)
        self.at_boundary = not 0 <= target <= HIGHEST * s.pairs
        target = min(target, HIGHEST * s.pairs)
        if target <= 1e-12 * s.pairs or not s.expected > 0:
            self.proposed.correlation = INFINITY
            return 0 if was_off else max(s.expected, target) / s.pairs
        cdef double gap = s.expected_gap / s.expected, shortfall = log(s.expected / target)
        cdef double variation = s.expected_square / s.expected / (gap * gap) - 1
        cdef double decay = 0 if was_off else self.point.correlation
        if variation > 1e-9:
            shortfall = expm1(min(shortfall * variation, 5.0)) / variation
        self.proposed.correlation = max(decay + shortfall / gap, 0.1 * decay)
        if self.proposed.alternating != self.point.alternating:
            return (target + s.expected) / s.pairs
        return fabs(target - (0 if was_off else s.expected)) / s.pairs

    cdef double propose(self) noexcept nogil:
        """Fills `proposed` from the moments, and returns how far the point is from them."""
        cdef const Sums* s = self.sums
        cdef double change = 0, excess = s.pearson / (s.rows - self.df_lost) - 1
        if self.model.free_correlation and self.model.whitening.kind == EXCHANGEABLE:
            self.proposed.correlation = self.exchangeable_moment(s.products, s.pearson)
            change = fabs(self.proposed.correlation - self.point.correlation)
        elif self.model.free_correlation:
            change = self.propose_decay()
        if self.model.free_dispersion:
            # Newton's step on 1 / Pearson, which is nearly linear in the dispersion.
            self.proposed.dispersion = max(
                self.point.dispersion + excess * s.pearson / s.pearson_decline, 0.0
            )
            if self.point.dispersion > 0 or excess > 0:
                change = max(change, fabs(excess))
        return change

    cdef bint retreat(self) noexcept nogil:
        """Halves the step that led here."""
        cdef int64_t i
        self.halvings += 1
        if self.point.mode != SCORING or (
            self.halvings > MOST_HALVINGS and not self.has_accepted
        ):
            self.status = NO_VALID_MEAN
            return True
        if self.halvings > MOST_HALVINGS:
            return self.finish(ITERATION_LIMIT)
        for i in range(self.width):
            coefficients_of(self.point)[i] += coefficients_of(self.accepted)[i]
            coefficients_of(self.point)[i] *= 0.5
        return False

    cdef bint finish(self, Status status) noexcept nogil:
        """Gives up, and asks for one more pass to get the sandwich at the last good point."""
        memcpy(self.point, self.accepted, (POINT_HEADER + self.ld) * sizeof(double))
        self.status, self.finishing, self.point.wants_meat = status, True, True
        return False

    cdef bint accelerate(self) noexcept nogil:
        """Moves by Anderson's method, where the moments are well inside their ranges."""
        cdef int64_t i, n = self.width, ld = self.ld
        cdef Point* point = self.point
        cdef const Point* goal = self.proposed
        cdef double* values = self.anderson.point
        cdef double* weights = self.anderson.weights
        cdef double room = point.correlation, inverse = 1 / whitened_squares(self)
        if self.model.whitening.kind == EXCHANGEABLE:
            room = min(1 - point.correlation, point.correlation + 1.0 / max(self.max_size - 1, 1))
        cdef double[2] now = [point.correlation, point.dispersion], rooms = [room, point.dispersion]
        cdef double[2] aims = [goal.correlation, goal.dispersion]
        cdef bint[2] is_free = [self.model.free_correlation, self.model.free_dispersion]
        for i in range(2):
            values[n + i] = self.anderson.step[n + i] = weights[n + i] = 0
            if is_free[i] and aims[i] != now[i]:
                if self.at_boundary or goal.alternating != point.alternating or not (
                    fabs(aims[i] - now[i]) < 0.1 * rooms[i]
                ):
                    self.anderson.count = 0
                    return False
                values[n + i], self.anderson.step[n + i] = now[i], aims[i] - now[i]
                weights[n + i] = 0.3 / rooms[i]
            elif is_free[i] and isfinite(now[i]):
                values[n + i] = now[i]
        for i in range(n):
            values[i], self.anderson.step[i] = coefficients_of(point)[i], self.step[i]
            weights[i] = sqrt(fabs(matrix_of(self.sums, ld, 0)[i * ld + i]) * inverse)
        if not self.anderson.accelerate():
            return False
        memcpy(coefficients_of(point), values, n * sizeof(double))
        for i in range(2):
            if weights[n + i]:
                now[i] = min(max(values[n + i], now[i] - 0.5 * rooms[i]), now[i] + 0.5 * rooms[i])
        point.correlation, point.dispersion = now[0], now[1]
        return True

    cdef void move(self) noexcept nogil:
        """Takes the step in coefficients, correlation and dispersion, as far as the damper lets."""
        cdef int64_t n = self.width
        cdef Point* point = self.point
        cdef const Point* goal = self.proposed
        cdef double length = self.damper.update(
            dot(n, self.step, self.last_step) / dot(n, self.last_step, self.last_step),
            self.last_change,
        )
        memcpy(self.last_step, self.step, n * sizeof(double))
        add_scaled(n, length, self.step, coefficients_of(point))
        point.dispersion += length * (goal.dispersion - point.dispersion)
        if isfinite(goal.correlation - point.correlation) and (
            goal.alternating == point.alternating
        ):
            point.correlation += length * (goal.correlation - point.correlation)
        else:
            point.correlation, point.alternating = goal.correlation, goal.alternating

    cdef bint complete_sums(self) noexcept nogil:
        """Fills in what the pass was told to skip. Returns whether `factor` still holds."""
        cdef bint factored = self.point.knows_information and self.design == NULL
        if self.design != NULL:
            self.restore(self.design, 2 + self.model.n_sizes)
        elif factored:
            self.restore(self.known, 1)
        if not factored:
            memcpy(self.known, matrix_of(self.sums, self.ld, 0),
                   self.width * self.ld * sizeof(double))
            self.drift = 0
        self.point.knows_information, self.design = False, NULL
        if self.sums.weight != self.sums.rows:
            to_mean_weight_one(self.sums)
        self.scale = scale_of(self, self.sums.pearson)
        return factored

    cdef void accept(self) noexcept nogil:
        """Makes this point the one to fall back on."""
        if not self.has_accepted:
            self.first_squares = whitened_squares(self)
        self.has_accepted, self.halvings = True, 0
        memcpy(self.accepted, self.point, (POINT_HEADER + self.ld) * sizeof(double))
        memcpy(self.proposed, self.point, POINT_HEADER * sizeof(double))

    cdef Progress measure(self) noexcept nogil:
        """Sizes the step against the residuals, so that it has no units, and takes the moments."""
        cdef int64_t i, n = self.width, ld = self.ld
        cdef const double* information = matrix_of(self.sums, ld, 0)
        cdef double squares = whitened_squares(self)
        cdef double size = size_under_information(self, coefficients_of(self.point))
        cdef Progress progress = Progress(
            size_under_information(self, self.step), 0, 0, self.tolerance
        )
        if is_unit_free(self.model.family.link):
            for i in range(n):
                progress.longest = max(progress.longest, fabs(self.step[i]))
                size += information[i * ld + i]
        self.exact = squares <= EXACT * ROUNDING * size
        self.last_pearson = max(self.sums.pearson, EXACT * ROUNDING * size)
        if self.exact:
            return progress
        progress.change = sqrt(progress.moved / squares)
        progress.enough += sqrt(ROUNDING * (size + penalty_noise(self)) / squares)
        self.correlating |= progress.change < SETTLED or self.iteration > PATIENCE
        if self.correlating:
            progress.change = max(progress.change, self.propose())
        elif self.model.free_correlation or self.model.free_dispersion:
            progress.change = INFINITY
        return progress

    cdef void plan_pass(self, Progress progress) noexcept nogil:
        """Decides whether the next pass forms the sandwich, and whether it needs the information.

        Old information serves while its error is of the order of the rate of convergence. The pass
        that gives the sandwich has it exactly.
        """
        # Until a rate has been seen, convergence is taken to be quadratic.
        cdef double rate = min(
            progress.change / (self.last_change if isfinite(self.last_change) else 1), 1.0
        )
        cdef bint constant = is_linear(&self.model.family) and not self.model.free_correlation
        self.point.wants_meat = constant or progress.change * rate < LIKELY_LAST * progress.enough
        self.drift += progress.change
        self.point.knows_information = constant or (
            self.drift < min(STALE_RATES * rate, STALEST) and progress.longest < SETTLED
            and not (self.point.wants_meat or self.model.firth)
        )
        self.last_change = progress.change

    cdef bint advance(self) noexcept nogil:
        """Reads `sums`, taken at `point`. Returns True when done, else sets the next point."""
        cdef bint factored = self.complete_sums(), lacks_firth_term = (
            self.model.firth and self.point.mode == SCORING and not self.point.has_bread
        )
        self.point.has_bread = False
        if self.finishing:
            return True
        if has_overshot(self):
            return self.retreat()
        self.iteration += not lacks_firth_term
        if self.point.mode == BY_SIZE:
            return self.solve_by_size()
        if not self.solve(matrix_of(self.sums, self.ld, 0), factored):
            return stop_at_singularity(self)
        if lacks_firth_term:
            self.attach_bread()
            return False
        if self.point.mode == STARTING:
            memcpy(coefficients_of(self.point), self.step, self.width * sizeof(double))
            self.point.mode = SCORING
            return False

        self.accept()
        cdef Progress progress = self.measure()
        cdef bint settled = progress.change <= progress.enough and progress.longest <= LONG_STEP
        if is_separating(self, progress):
            return self.finish(SEPARATION)
        if settled and self.point.wants_meat:
            add_scaled(self.width, 1, self.step, coefficients_of(self.point))
            self.status = CONVERGED
            return True
        if self.iteration >= self.max_iter and not settled:
            return self.finish(ITERATION_LIMIT)
        self.plan_pass(progress)
        if progress.change < SETTLED and self.accelerate():
            memcpy(self.last_step, self.step, self.width * sizeof(double))
        else:
            self.move()
        return False

    cdef Status outcome(self, double n_effective) noexcept nogil:
        cdef const double* edges = edge_counts(self.sums, self.status == CONVERGED)
        cdef double average = self.model.average
        cdef bint no_events = self.model.firth and (
            average == 0 or (average == 1 and self.model.family.variance == BINOMIAL)
        )
        return verdict(self.status, edges[0] + edges[1] > 0, self.exact, no_events,
                       self.sums.clusters, n_effective)

    def ending(self):
        """The outcome, as yet whatever the number of clusters; and any edge that a mean is at."""
        sums = <double[:sums_size(0, 0):1]> <double*> self.sums
        return self.outcome(0), edge_of(sums, self.status == CONVERGED)

    cdef void run(self, Tile tile, const Model* model) noexcept nogil:
        while True:
            accumulate(tile, model, self.point, 0, model.whitening.n_clusters, self.sums)
            if self.advance():
                return

    def use_information(self, information not None):
        """Spares the first pass this matrix, which must be that of the starting point."""
        if not (self.model.n_sizes or self.model.weighting or self.model.firth):
            square = np.zeros((self.ld, self.ld))
            square[:self.width, :self.width] = information
            self.design = self.arena.matrix(square, self.ld, self.ld, "information")
            self.point.knows_information = True

    def run_here(self, Problem problem not None):
        """Runs all the passes on this thread, for a problem that is a single chunk."""
        require(problem.model.matrix.width == self.width
                and problem.model.n_sizes == self.model.n_sizes, "a problem of the same shape")
        cdef Tile tile = new_tile(&problem.model)
        with nogil:
            self.run(tile, &problem.model)

    def feed(self, sums not None):
        """Takes the sums of a pass at `current()`. Returns True when no more passes are needed."""
        cdef int64_t size = sums_size(self.ld, self.model.n_sizes)
        cdef Arena arena = Arena()
        memcpy(self.sums, arena.vector(sums, size, "sums"), size * sizeof(double))
        return self.advance()

    def current(self):
        return copy_of(<double*> self.point, point_size(&self.model))

    def last_sums(self):
        """Unpacked."""
        cdef int64_t size = sums_size(self.ld, 0)
        return unpack(<double[:size:1]> <double*> self.sums, self.width, not self.model.weighting)

    def estimates(self):
        """The coefficients, correlation parameter, whether it alternates, and dispersion."""
        return (copy_of(coefficients_of(self.point), self.width), self.point.correlation,
                self.point.alternating != 0, self.point.dispersion)


cdef copy_of(const double* values, int64_t n):
    result = np.empty(n + 1)
    cdef double[::1] out = result
    memcpy(&out[0], values, n * sizeof(double))
    return result[:n]
