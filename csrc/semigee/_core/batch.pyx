"""Many fits of one design without the GIL: other responses, or other draws of its clusters."""

from collections import namedtuple

import numpy as np

from libc.math cimport INFINITY, NAN, fabs, isfinite, isnan
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from .accumulate cimport Sums, accumulate, matrix_of
from .arena cimport Arena, require
from .arma cimport ArmaSearch
from .family cimport is_linear, is_logistic
from .lanes cimport Lanes, Moments, decorrelate, suits_lanes
from .leverage cimport Corrector
from .linalg cimport add_scaled, dot, mirror, quadratic, solve_lower, solve_upper
from .linear cimport MOST_TURNS, LinearLanes, linear_lanes, suits_linear_lanes
from .problem cimport (
    STARTING, Model, Point, Problem, Tile, coefficients_of, new_tile, point_size, read_point,
    size_of,
)
from .reml cimport N_WEIGHTS, PenaltySearch
from .solver cimport (
    BAD_RESPONSE, BOUNDARY, CONVERGED, ITERATION_LIMIT, SINGULAR, TOO_FEW_ROWS, Solver, Status,
    verdict,
)
from .subset cimport Subset, new_subset
from .vector cimport LANES, vec
from .whiten cimport KALMAN, TRIANGULAR, hold_correlation
from .working cimport Pilot, Pilots, Working, coefficients_in


cdef struct Facts:
    double status, n_iter, n_rows, n_clusters, scale, correlation, alternating, dispersion
    double at_boundary, settled


# Those facts by response, and then by response and contrast. `working` has the variances under the
# working model, for a plain sandwich with no penalty that was asked for its df.
Fitted = namedtuple(
    "Fitted",
    "status n_iter n_rows n_clusters scale correlation alternating dispersion at_boundary "
    "settled estimates variances df working",
)


cdef int check_pair(Problem problem, Solver solver) except -1:
    return require(problem.model.matrix.width == solver.width
                   and problem.model.n_sizes == solver.model.n_sizes, "a matching solver")


def refit_draws(Problem problem not None, Solver solver not None, start,
                const int64_t[:, ::1] draws not None):
    """The coefficients on each row of `draws`, a list of clusters; NaN where the fit fails."""
    check_pair(problem, solver)
    cdef const Model* source = &problem.model
    cdef Tile tile = new_tile(source)
    cdef const Point* point = read_point(tile.arena, source, start)
    cdef int64_t b, i, rows, most = 0
    for b in range(draws.shape[0]):
        rows = 0
        for i in range(draws.shape[1]):
            require(0 <= draws[b, i] < source.whitening.n_clusters, "draws of existing clusters")
            rows += size_of(source, draws[b, i])
        most = max(most, rows)
    cdef Subset subset = new_subset(source, most, draws.shape[1])
    result = np.full((draws.shape[0], solver.width), NAN)
    cdef double[:, ::1] out = result
    with nogil:
        for b in range(draws.shape[0]):
            subset.clear()
            for i in range(draws.shape[1]):
                subset.add(draws[b, i], source.y)
            solver.restart(source.average, point)
            solver.run(tile, subset.build(source.y))
            if solver.status == CONVERGED and solver.outcome(0) != BOUNDARY:
                memcpy(&out[b, 0], coefficients_of(solver.point), solver.width * sizeof(double))
    return result


cdef struct Slot:
    # A response that is being fitted, and its own solver.
    int64_t response
    void* solver
    double* penalty
    double* y
    double n_effective
    int64_t rounds
    Model model


cdef bint starts_evenly(const Model* model) noexcept nogil:
    """Whether it has events under the logit link, whose starting means all have one variance."""
    cdef int64_t j
    cdef bint are_events = is_logistic(&model.family) and not (model.weights or model.weighting)
    for j in range(model.matrix.n_rows if are_events else 0):
        are_events &= (model.y[j] == 0) | (model.y[j] == 1)
    return are_events


cdef inline int cost_of(const Point* point) noexcept nogil:
    if point.mode == STARTING:
        # All the lanes of a pass have one mode.
        return -1
    return 2 if point.wants_meat else not point.knows_information


cdef void choose_cheapest(const Point** points, const Point** chosen_out) noexcept nogil:
    """The lanes whose pass costs least. The others wait, so that more share a costly pass."""
    cdef int lane, least = 2
    for lane in range(LANES):
        least = min(least, cost_of(points[lane])) if points[lane] else least
    for lane in range(LANES):
        chosen_out[lane] = points[lane] if points[lane] and cost_of(points[lane]) == least else NULL


cdef class ManyFits:
    """Fits each response with one of the `solvers`, and reports linear contrasts of each fit.

    Complete responses share their passes where the model suits lanes, which takes a solver for
    each lane. `power` is that of the `Corrector`, or negative for model-based variances.
    Responses must lie within `limits`.
    """

    cdef Arena arena
    cdef Problem problem
    cdef Corrector corrector
    cdef Tile tile
    cdef Subset subset
    cdef Lanes lanes
    cdef Slot[LANES] slots
    cdef int64_t n_contrasts
    cdef double power, lowest, highest
    cdef bint has_design, with_working
    cdef double* design
    cdef const double* contrasts
    cdef double* work
    cdef PenaltySearch search
    cdef ArmaSearch arma
    cdef Point* spare
    cdef double ddof
    cdef double heaviest, settled_edf
    cdef int64_t most_rounds
    cdef Working working
    cdef double* shifted
    cdef readonly LinearLanes linear
    cdef object given
    cdef object solvers
    cdef readonly int64_t n_linear  # the responses that the linear lanes have fitted
    cdef double[:, ::1] facts
    cdef double[:, :, ::1] tables
    cdef bint holds_correlation, holds_dispersion
    cdef const double[:, ::1] held
    cdef double[:, :, :, ::1] held_out  # None, except in `held_sums`

    def __cinit__(self, Problem problem not None, solvers not None, contrasts not None,
                  double power, bint with_df, tuple limits not None):
        cdef const Model* model = &problem.model
        cdef int64_t width = model.matrix.width, ld = model.matrix.ld
        self.arena, self.problem, self.held_out = Arena(), problem, None
        if suits_lanes(model):
            self.lanes = Lanes(problem)
        self.solvers = solvers
        self.fill_slots(1)
        require(power == 0 or not model.weighting, "the plain sandwich for weights on one side")
        self.power, self.n_contrasts, self.given = power, len(contrasts), contrasts
        self.with_working = with_df and power == 0
        if power > 0:
            blocks = np.arange(self.n_contrasts + 1 if with_df else 1, dtype=np.int64)
            self.corrector = Corrector(width, power, blocks)
        self.lowest, self.highest = limits
        self.contrasts = self.arena.matrix(contrasts, self.n_contrasts, width, "contrasts")
        self.tile = new_tile(model)
        self.subset = new_subset(model, model.matrix.n_rows, model.whitening.n_clusters)
        self.work = self.arena.doubles(2, ld)
        self.design = self.arena.doubles(2 + model.n_sizes, ld * ld)
        self.spare = <Point*> self.arena.doubles(point_size(model))

    cdef int fill_slots(self, int64_t count) except -1:
        cdef int64_t lane
        cdef Solver solver
        for lane in range(count):
            if self.slots[lane].solver != NULL:
                continue
            solver = next(self.solvers)
            require(solver is not None and solver not in self.arena.views, "solvers of their own")
            check_pair(self.problem, solver)
            self.arena.views.append(solver)
            self.slots[lane].y = self.arena.doubles(self.problem.model.matrix.n_rows)
            self.slots[lane].solver = <void*> solver
        return 0

    def choose_penalties(self, PenaltySearch search not None, Pilots pilots not None, double ddof,
                         double heaviest, int64_t most_rounds, double settled_edf):
        """Gives each response the weight that REML finds at its pilot, of at most `heaviest` units.

        It is found again at each new fit, up to `most_rounds` times, until the effective degrees
        of freedom move by less than `settled_edf`.
        """
        cdef int64_t lane, width = self.problem.model.matrix.width
        require(search.width == width >= pilots.n_linear, "a matching search")
        self.search, self.working = search, Working(pilots, self.problem)
        self.ddof, self.heaviest = ddof, heaviest
        self.most_rounds, self.settled_edf = most_rounds, settled_edf
        self.shifted = self.arena.doubles(width + 1, self.problem.model.matrix.ld)
        for lane in range(1 if self.lanes is None else LANES):
            self.slots[lane].penalty = self.arena.doubles(width, width)

    def estimate_arma(self, ArmaSearch arma not None):
        """Gives each response its own ARMA(1,1), in place of the problem's."""
        cdef const Model* model = &self.problem.model
        require(model.whitening.kind == KALMAN and model.matrix.n_rows == arma.clusters.n_rows,
                "a matching search")
        self.arma = arma

    cdef Status admit(self, Model* model, const double* y) noexcept nogil:
        """Sets up the model of one response, on the rows that it has."""
        cdef int64_t i, present = 0, n = self.problem.model.matrix.n_rows
        cdef double total = 0
        cdef bint outside = False
        for i in range(n):
            if not isnan(y[i]):
                outside |= (y[i] < self.lowest) | (y[i] > self.highest)
                present += 1
                total += y[i]
        model[0] = self.problem.model
        model.y = y
        if present < n:
            self.subset.clear()
            for i in range(model.whitening.n_clusters):
                self.subset.add(i, y)
            model[0] = self.subset.build(y)[0]
        if outside or not isfinite(total) or (present < n and model.whitening.kind >= TRIANGULAR):
            return BAD_RESPONSE
        if present <= model.matrix.width or model.whitening.n_clusters < 2:
            return TOO_FEW_ROWS
        model.average = total / present
        return CONVERGED

    cdef inline bint is_complete(self, const Slot* slot) noexcept nogil:
        return slot.model.matrix.n_rows == self.problem.model.matrix.n_rows

    cdef void one_pass(self, Slot* slots, const Point** points) noexcept nogil:
        cdef Sums* sums[LANES]
        cdef int64_t lane
        if self.lanes is None or not self.is_complete(slots):
            accumulate(self.tile, &slots.model, points[0], 0, slots.model.whitening.n_clusters,
                       (<Solver> slots.solver).sums)
            return
        for lane in range(LANES):
            sums[lane] = (<Solver> slots[lane].solver).sums
        self.lanes.accumulate(points, sums)

    cdef double best_weight(self, const double* sums, int64_t response,
                            int64_t n_rows) noexcept nogil:
        """From the sums of a working problem. NaN if they are singular."""
        cdef int64_t ld = self.problem.model.matrix.ld
        cdef double[N_WEIGHTS] scores
        cdef double weight, unit = self.search.unit_of(sums, ld), df = self.search.df
        if not self.search.prepare(sums, ld, unit):
            return NAN
        self.search.df = max(df - (self.problem.model.matrix.n_rows - n_rows), 1.0)
        self.search.df /= self.working.pilots.of(response).design_effect
        weight = self.search.minimize(unit, scores)
        self.search.df = df
        return min(weight, self.heaviest * unit)

    cdef void penalize(self, Solver solver, Slot* slot, double weight) noexcept nogil:
        cdef int64_t n = solver.width
        memset(slot.penalty, 0, n * n * sizeof(double))
        self.search.add_penalty(weight, slot.penalty + self.search.first * (n + 1), n)
        slot.n_effective = self.search.edf(weight)
        solver.penalty, solver.df_lost = slot.penalty, self.ddof * slot.n_effective

    cdef bint begin_at_pilot(self, Solver solver, Slot* slot) noexcept nogil:
        """Chooses the first penalty. A nonlinear fit starts from the working problem's."""
        cdef const Pilot* pilot = self.working.pilots.of(slot.response)
        cdef double* sums = matrix_of(solver.sums, solver.ld, 0)
        cdef double* start = coefficients_of(self.spare)
        if solver.model.n_sizes and not self.is_complete(slot):
            return self.begin_by_size(solver, slot, pilot)
        self.working.pilots.linearize(slot.response, slot.y)
        self.working.pose(slot.response, self.is_complete(slot))
        accumulate(self.tile, self.working.model, self.working.point, 0,
                   self.working.model.whitening.n_clusters, solver.sums)
        cdef double weight = self.best_weight(sums, slot.response, slot.model.matrix.n_rows)
        if isnan(weight):
            return False
        self.penalize(solver, slot, weight)
        slot.rounds = 0
        if is_linear(&slot.model.family):
            self.begin(solver, slot, NULL)
            return True
        memset(coefficients_of(solver.point), 0, solver.ld * sizeof(double))
        if not solver.solve(sums, False):
            return False
        self.spare[0] = self.working.point[0]
        self.spare.dispersion = pilot.dispersion
        memcpy(start, solver.step, solver.width * sizeof(double))
        add_scaled(self.working.pilots.n_linear, 1, coefficients_in(pilot), start)
        self.begin(solver, slot, self.spare)
        return True

    cdef bint begin_by_size(self, Solver solver, Slot* slot, const Pilot* pilot) noexcept nogil:
        """A linear model's sums by size give its working problem, and are its own first pass."""
        cdef const Model* model = &slot.model
        memset(self.spare, 0, point_size(model) * sizeof(double))
        self.spare.correlation = pilot.correlation
        memcpy(coefficients_of(self.spare), coefficients_in(pilot),
               self.working.pilots.n_linear * sizeof(double))
        self.begin(solver, slot, self.spare)
        accumulate(self.tile, model, solver.point, 0, model.whitening.n_clusters, solver.sums)
        solver.mix_sizes(pilot.correlation, self.shifted)
        cdef double weight = self.best_weight(self.shifted, slot.response, model.matrix.n_rows)
        if isnan(weight):
            return False
        self.penalize(solver, slot, weight)
        slot.rounds = 0
        return not solver.advance()

    cdef bint chooses_again(self, Solver solver, Slot* slot) noexcept nogil:
        """At a solution: whether another penalty was found, and the solver was restarted."""
        cdef int64_t a, n = solver.width, ld = solver.ld
        cdef double* sums = self.shifted
        cdef double* curves = self.work
        if self.search is None or solver.status != CONVERGED or slot.rounds == self.most_rounds:
            return False
        # The working response has the curves in it. The last pass came before the last step.
        memcpy(sums, matrix_of(solver.sums, ld, 0), (n + 1) * ld * sizeof(double))
        mirror(n, sums, ld)
        for a in range(n):
            curves[a] = coefficients_of(solver.accepted)[a] * (a >= self.working.pilots.n_linear)
        for a in range(n):
            sums[n * ld + n] += curves[a] * sums[a * ld + n]
            sums[a * ld + n] += dot(n, sums + a * ld, curves)
            sums[n * ld + n] += curves[a] * sums[a * ld + n]
        cdef double weight = self.best_weight(sums, slot.response, slot.model.matrix.n_rows)
        if isnan(weight):
            solver.status = SINGULAR
        if not fabs(self.search.edf(weight) - slot.n_effective) >= self.settled_edf:
            return False
        self.penalize(solver, slot, weight)
        slot.rounds += 1
        memcpy(self.spare, solver.point, point_size(&slot.model) * sizeof(double))
        self.begin(solver, slot, self.spare)
        return True

    cdef void begin(self, Solver solver, Slot* slot, const Point* start) noexcept nogil:
        cdef const Model* model = &slot.model
        solver.max_size = model.whitening.max_size
        solver.restart(model.average, start)
        if self.held_out is not None:
            self.hold(solver, slot)
            return
        if not (self.is_complete(slot) and (
            is_linear(&model.family) or (start == NULL and starts_evenly(model))
        )):
            return
        # Only the last column of such a first pass depends on the response.
        if not self.has_design:
            accumulate(self.tile, &self.problem.model, solver.point, 0,
                       model.whitening.n_clusters, solver.sums)
            memcpy(self.design, matrix_of(solver.sums, solver.ld, 0),
                   (2 + model.n_sizes) * solver.ld * solver.ld * sizeof(double))
        solver.design, solver.point.knows_information, self.has_design = self.design, True, True

    cdef void hold(self, Solver solver, Slot* slot) noexcept nogil:
        """Gives the response's own covariance to its model, and to its point for the lanes."""
        cdef const double* held = &self.held[slot.response, 0]
        if self.holds_correlation:
            hold_correlation(&slot.model.whitening, held[0], held[1] != 0)
            solver.point.correlation = solver.accepted.correlation = held[0]
        if self.holds_dispersion:
            slot.model.family.shape = held[2]

    cdef bint wants_last_sums(self, Solver solver) noexcept nogil:
        """Asks for a pass at a nonlinear solution itself, which the last step has moved."""
        if self.held_out is None or solver.finishing or is_linear(&solver.model.family):
            return False
        solver.finishing = solver.point.wants_meat = True
        return solver.status == CONVERGED

    cdef void give_sums(self, Solver solver, int64_t response) noexcept nogil:
        cdef int64_t i, which, n = solver.width, ld = solver.ld
        cdef double* source
        # A nonlinear fit's last pass has not been solved.
        if solver.status != CONVERGED or (
            solver.finishing and not solver.solve(matrix_of(solver.sums, ld, 0), False)
        ):
            return
        for i in range(solver.n_restrictions):
            memcpy(&self.held_out[2, response, i, 0], solver.directions + i * n, n * sizeof(double))
        for which in range(2):
            source = matrix_of(solver.sums, ld, which)
            mirror(n, source, ld)
            for i in range(n):
                memcpy(&self.held_out[which, response, i, 0], source + i * ld,
                       (n + 1) * sizeof(double))

    cdef void fit(self, Slot* slots, int64_t count, const Point* start) noexcept nogil:
        """Takes the responses of these slots through their passes in step."""
        cdef const Point* points[LANES]
        cdef const Point* served[LANES]
        cdef int64_t lane, running = count
        for lane in range(LANES):
            points[lane] = (<Solver> slots[lane].solver).point if lane < count else NULL
        for lane in range(count):
            if self.search is None:
                self.begin(<Solver> slots[lane].solver, slots + lane, start)
            elif not self.begin_at_pilot(<Solver> slots[lane].solver, slots + lane):
                self.note(slots + lane, SINGULAR)
                points[lane], running = NULL, running - 1
        while running:
            choose_cheapest(points, served)
            self.one_pass(slots, served)
            for lane in range(count):
                if served[lane] and (<Solver> slots[lane].solver).advance() and not (
                    self.chooses_again(<Solver> slots[lane].solver, slots + lane)
                    or self.wants_last_sums(<Solver> slots[lane].solver)
                ):
                    self.report(<Solver> slots[lane].solver, slots + lane)
                    points[lane], running = NULL, running - 1

    cdef bint penalize_linear(self, int64_t first, int64_t count,
                              double* n_effective) noexcept nogil:
        """The first pass of the linear lanes, and each one's weight."""
        cdef int64_t a, lane, n = self.linear.width, ld = self.problem.model.matrix.ld
        cdef const Pilot* pilot
        for lane in range(count):
            pilot = self.working.pilots.of(first + lane)
            self.linear.rho[lane] = pilot.correlation if self.linear.n_sizes else 0
            for a in range(self.linear.n_origins):
                self.linear.origin[a * LANES + lane] = coefficients_in(pilot)[a]
        if not self.linear.add_up():
            return False
        self.linear.mix()
        cdef Moments found = decorrelate(self.lanes, self.linear.rho, self.lanes.y, False)
        for lane in range(count):
            self.linear.give_sums(lane, self.shifted)
            self.shifted[n * ld + n] = found.within[lane] * found.pearson[lane] - found.shrunk[lane]
            self.linear.weights[lane] = self.best_weight(self.shifted, first + lane,
                                                         self.problem.model.matrix.n_rows)
            n_effective[lane] = self.search.edf(self.linear.weights[lane])
        return True

    cdef void fit_linear(self, const double[:, :] responses, int64_t first,
                         int64_t count) noexcept nogil:
        """Reports those of these responses that the linear lanes can fit."""
        cdef const Model* m = &self.problem.model
        cdef double tolerance = (<Solver> self.slots[0].solver).tolerance
        cdef double[LANES] n_effective
        cdef int64_t c, k, lane
        self.linear.load(&responses[first, 0], responses.strides[1] // <int64_t> sizeof(double),
                         responses.strides[0] // <int64_t> sizeof(double), count)
        for lane in range(LANES):
            n_effective[lane] = m.matrix.width
            self.linear.df_lost[lane] = (<Solver> self.slots[0].solver).df_lost
        if not (self.linear.add_up() if self.search is None
                else self.penalize_linear(first, count, n_effective)):
            return
        for lane in range(0 if self.search is None else count):
            self.linear.df_lost[lane] = self.ddof * n_effective[lane]
        self.linear.solve(tolerance)
        self.linear.report(tolerance)
        for lane in range(count):
            if not self.linear.is_plain[lane]:
                continue
            k = first + lane
            (<Facts*> &self.facts[k, 0])[0] = Facts(
                status=<int> verdict(CONVERGED, False, False, False, m.whitening.n_clusters,
                                     n_effective[lane]),
                n_iter=2, n_rows=m.matrix.n_rows, n_clusters=m.whitening.n_clusters,
                scale=self.linear.scale[lane],
                correlation=self.linear.rho[lane] if self.linear.n_sizes else INFINITY,
                alternating=0, dispersion=0, at_boundary=0, settled=1,
            )
            for c in range(self.n_contrasts):
                self.tables[0, k, c] = self.linear.estimates[c * LANES + lane]
                self.tables[1, k, c] = self.linear.variances[c * LANES + lane]
                self.tables[3, k, c] = self.linear.working[c * LANES + lane]
            self.n_linear += 1

    cdef Facts* note(self, const Slot* slot, Status status) noexcept nogil:
        cdef Facts* own = <Facts*> &self.facts[slot.response, 0]
        own.status, own.n_iter, own.settled = <int> status, 0, False
        own.n_rows, own.n_clusters = slot.model.matrix.n_rows, slot.model.whitening.n_clusters
        return own

    cdef void report(self, Solver solver, const Slot* slot) noexcept nogil:
        cdef int64_t k = slot.response
        cdef Facts* own = self.note(slot, solver.outcome(slot.n_effective * (self.power >= 0)))
        own.n_iter, own.settled = solver.iteration, solver.status == CONVERGED
        if self.held_out is not None:
            self.give_sums(solver, k)
        elif own.settled:
            own.scale, own.correlation = solver.scale, solver.point.correlation
            own.alternating, own.dispersion = solver.point.alternating, solver.point.dispersion
            own.at_boundary = solver.at_boundary
            self.contrast(solver, &slot.model, &self.tables[0, k, 0], &self.tables[1, k, 0],
                          &self.tables[2, k, 0], &self.tables[3, k, 0])

    cdef void contrast(self, Solver solver, const Model* model, double* estimates,
                       double* variances, double* df, double* working) noexcept nogil:
        cdef int64_t k, n = solver.width, ld = solver.ld
        cdef double* meat = matrix_of(solver.sums, ld, 1)
        cdef double* row = self.work + ld
        if self.power > 0:
            self.corrector.prepare(solver.factor, self.contrasts)
            self.corrector.run(self.tile, model, solver.point, 0, model.whitening.n_clusters,
                               NULL, NULL)
            self.corrector.summarize(self.corrector.moments, variances, df)
            meat = self.corrector.meat
        mirror(n, meat, ld)
        for k in range(self.n_contrasts):
            memcpy(row, self.contrasts + k * n, n * sizeof(double))
            estimates[k] = dot(n, row, coefficients_of(solver.point))
            if self.power == 0:
                solver.apply_bread(row, True)
            else:
                solve_lower(n, solver.factor, ld, row)
            if self.power < 0:
                vec.combine(1, &solver.scale, 0, row, ld, self.work)
            else:
                vec.combine(n, row, 1, meat, ld, self.work)
            variances[k] = dot(n, self.work, row)
            if self.with_working:
                working[k] = solver.scale * dot(n, row, self.contrasts + k * n)
            if self.power < 0 and solver.penalty != NULL:
                solve_upper(n, solver.factor, ld, row)
                variances[k] -= solver.scale * quadratic(n, solver.penalty, n, row)

    def fit_all(self, const double[:, :] responses not None, start=None, bint has_gaps=False):
        """Fits each row of `responses`, and returns a record of arrays with a row for each.

        Unless the problem is for those that have gaps, they are passed over, and get only NaN.
        """
        cdef int64_t j, k, n = responses.shape[0], waiting = 0
        cdef Slot* slot
        cdef Status status
        cdef Arena arena = Arena()
        cdef const Point* point = NULL
        require(0 < responses.shape[1] == self.problem.model.matrix.n_rows, "whole responses")
        require(self.n_contrasts > 0, "a contrast")
        require(self.search is None or self.working.pilots.table.shape[0] == n,
                "a pilot for each response")
        require((responses.strides[0] | responses.strides[1]) % sizeof(double) == 0, "aligned rows")
        self.has_design = False
        if start is not None:
            point = read_point(arena, &self.problem.model, start)
        self.facts = facts = np.full((n, sizeof(Facts) // sizeof(double)), NAN)
        self.tables = tables = np.full((4, n, self.n_contrasts), NAN)
        cdef Solver solver = <Solver> self.slots[0].solver
        self.linear = None
        if (suits_linear_lanes(&self.problem.model) and self.power == 0 and start is None
                and solver.max_iter >= MOST_TURNS and responses.shape[1] > solver.width
                and not has_gaps):
            self.linear = linear_lanes(self.lanes, self.given, self.search,
                                       0 if self.search is None else self.working.pilots.n_linear)
        with nogil:
            for k in range((n + LANES - 1) // LANES if self.linear is not None else 0):
                self.fit_linear(responses, k * LANES, min(LANES, n - k * LANES))
        if self.lanes is not None and np.isnan(facts[:, 0]).any():
            self.fill_slots(LANES)
            self.lanes.prepare_passes()
        with nogil:
            for k in range(n):
                if not isnan(self.facts[k, 0]):
                    continue
                slot = self.slots + waiting
                j = 0
                while j < responses.shape[1] and (has_gaps or not isnan(responses[k, j])):
                    slot.y[j] = responses[k, j]
                    j += 1
                if j < responses.shape[1]:
                    continue
                slot.response, status = k, self.admit(&slot.model, slot.y)
                slot.n_effective = slot.model.matrix.width
                if status != CONVERGED:
                    self.note(slot, status)
                elif self.arma is not None:
                    if self.is_complete(slot) and self.arma.alternate(
                        <Solver> slot.solver, self.tile, &slot.model, self.spare
                    ):
                        self.report(<Solver> slot.solver, slot)
                    else:
                        self.note(slot, ITERATION_LIMIT)
                elif self.lanes is None or not self.is_complete(slot):
                    self.fit(slot, 1, point)
                else:
                    self.lanes.load(waiting, slot.model.y)
                    waiting += 1
                if waiting == LANES:
                    self.fit(self.slots, waiting, point)
                    waiting = 0
            if waiting:
                self.fit(self.slots, waiting, point)
        return Fitted(*facts.T, *tables)

    def held_sums(self, const double[:, :] responses not None, const double[:, ::1] held not None,
                  bint sets_correlation, bint sets_dispersion):
        """Solves for each response under a covariance of its own, which is not estimated again.

        A row of `held` is a correlation, whether that alternates, and a dispersion. The result
        has, at each solution, the information beside the score, the meat, and in its first rows the
        solvers' restrictions times the bread; NaN if it failed.
        """
        cdef const Model* model = &self.problem.model
        cdef int64_t n = model.matrix.width
        require(held.shape[0] == responses.shape[0] and held.shape[1] == 3, "a covariance for each")
        require(not (model.free_correlation or model.free_dispersion), "a fixed covariance")
        self.held, self.holds_dispersion = held, sets_dispersion
        self.holds_correlation = sets_correlation
        if sets_dispersion:
            self.lanes = None
        elif self.lanes is not None:
            self.lanes.model.free_correlation = sets_correlation
        self.held_out = result = np.full((3, responses.shape[0], n, n + 1), NAN)
        self.fit_all(responses, has_gaps=True)
        self.held_out = None
        return result
