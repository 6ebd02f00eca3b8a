"""Scores bases on the working problems of many responses, by leaving out each cluster in turn."""

import numpy as np

from libc.math cimport INFINITY, NAN, isnan, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from .accumulate cimport Sums, accumulate, matrix_of, sums_size
from .arena cimport Arena, require
from .lanes cimport Lanes, Moments, decorrelate, find_information, suits_lanes
from .leverage cimport Corrector
from .linalg cimport cholesky, dot, solve_lower, solve_upper
from .problem cimport Model, Point, Problem, Tile, coefficients_of, new_tile, size_of
from .vector cimport LANES, padded, vec
from .whiten cimport EXCHANGEABLE
from .working cimport Pilots, Working

cdef enum:
    # Larger clusters are left to one response at a time.
    LANE_ROWS = 24

# So is one that some step of its elimination leaves with less than this.
cdef double SAFE_PIVOT = 1e-3


cdef class Candidate:
    """A basis that is scored by leaving out each cluster in turn."""

    cdef Working working
    cdef Tile tile
    cdef Corrector corrector
    cdef Sums* sums
    cdef double* factor
    cdef const double* contrasts
    cdef int64_t n_contrasts

    def __cinit__(self, Pilots pilots not None, Problem problem not None, contrasts not None):
        cdef int64_t n = problem.model.matrix.width, ld = problem.model.matrix.ld
        self.working = Working(pilots, problem)
        self.tile = new_tile(&self.working.whole)
        self.corrector = Corrector(n, 1.0, np.zeros(1, dtype=np.int64))
        self.sums = <Sums*> self.tile.arena.doubles(sums_size(ld, 0))
        self.factor, self.n_contrasts = self.tile.arena.doubles(ld + 1, ld), len(contrasts)
        self.contrasts = self.tile.arena.matrix(contrasts, self.n_contrasts, n, "contrasts")

    cdef double score(self, double pivot, double ridge, double* variances_out) noexcept nogil:
        """The held-out squared error for a row; infinite if the basis is singular."""
        cdef const Model* m = self.working.model
        cdef Point* point = self.working.point
        cdef int64_t a, n = m.matrix.width, ld = m.matrix.ld
        cdef double* information = matrix_of(self.sums, ld, 0)
        cdef double* work = self.factor + ld * ld
        accumulate(self.tile, m, point, 0, m.whitening.n_clusters, self.sums)
        memcpy(self.factor, information, n * ld * sizeof(double))
        if n >= m.matrix.n_rows or not cholesky(n, self.factor, ld, pivot, work):
            return INFINITY
        for a in range(self.n_contrasts):
            memcpy(work, self.contrasts + a * n, n * sizeof(double))
            solve_lower(n, self.factor, ld, work)
            variances_out[a] = dot(n, work, work)
        for a in range(n):
            information[a * ld + a] *= 1 + ridge
            coefficients_of(point)[a] = information[a * ld + n]
        cholesky(n, information, ld, 0, work)
        solve_lower(n, information, ld, coefficients_of(point))
        solve_upper(n, information, ld, coefficients_of(point))
        self.corrector.prepare(information, NULL)
        return self.corrector.left_out_squares(self.tile, m, point) / m.matrix.n_rows


cdef class SideBySide:
    """The same scores with a complete response in each lane, and without whitening.

    With A a cluster's weighted rows, B the inverse information and R the correlation, its held-out
    residuals are R u, where (R - A B A') u is its fitted ones. Their whitened squares are u'R u.
    """

    cdef Candidate candidate
    cdef Lanes lanes
    cdef double* factor
    cdef double* solved     # B, and after it the coefficients
    cdef double* spread     # a cluster's rows times B
    cdef double* rest       # R - A B A'
    cdef double* work

    def __cinit__(self, Candidate candidate not None, Problem problem not None):
        cdef int64_t n = problem.model.matrix.width, m = padded(problem.model.whitening.max_size)
        self.candidate, self.lanes = candidate, Lanes(problem)
        self.lanes.prepare_passes()
        self.lanes.model = candidate.working.whole
        cdef Arena arena = self.lanes.arena
        self.factor, self.solved = arena.doubles(n * n, LANES), arena.doubles(n * n + n + 1, LANES)
        self.spread, self.rest = arena.doubles(m * n, LANES), arena.doubles(m * m, LANES)
        self.work = arena.doubles(2 * n + m, LANES)

    cdef void factor_information(self, double ridge, double* least_out) noexcept nogil:
        cdef int64_t a, b, lane, ld = self.lanes.model.matrix.ld
        cdef double* entry = self.factor
        for a in range(self.lanes.model.matrix.width):
            for b in range(a + 1):
                memcpy(entry, self.lanes.matrix + (b * ld + a) * LANES, LANES * sizeof(double))
                entry += LANES
            for lane in range(LANES):
                entry[lane - LANES] *= 1 + ridge
        vec.factor_packs(self.lanes.model.matrix.width, self.factor, self.work, least_out)

    cdef void find_variances(self, double* out) noexcept nogil:
        cdef int64_t a, k, n = self.lanes.model.matrix.width
        cdef const double* contrast
        for k in range(self.candidate.n_contrasts):
            contrast = self.candidate.contrasts + k * n
            for a in range(n * LANES):
                self.work[a] = contrast[a // LANES]
            vec.solve_packs(n, self.factor, 1, 0, self.work)
            vec.combine(n, contrast, 1, self.work, LANES, out + k * LANES)

    cdef void add_cluster(self, Lanes lanes, int64_t i, const double* rho,
                          double* totals) noexcept nogil:
        """Makes a lane's total NaN if the cluster is nearly alone in some direction."""
        cdef int64_t j, k, lane, n = lanes.model.matrix.width, ld = lanes.model.matrix.ld
        cdef int64_t first = lanes.model.whitening.starts[i], m = size_of(&lanes.model, i)
        cdef const double* x = lanes.x + first * ld
        cdef const double* slope = lanes.slope + first * LANES
        cdef double* u = lanes.residual + first * LANES
        cdef double* row = self.rest
        cdef double[LANES] least, squares, total, shared
        vec.multiply(m, n, x, ld, self.solved, n * LANES, self.spread)
        memcpy(shared, rho, sizeof(shared))
        for j in range(m):
            vec.multiply(j + 1, n, x, ld, self.spread + j * n * LANES, LANES, row)
            for k in range(j + 1):
                for lane in range(LANES):
                    row[lane] = (1 if k == j else shared[lane]) - row[lane] * (
                        slope[j * LANES + lane] * slope[k * LANES + lane]
                    )
                row += LANES
        vec.factor_packs(m, self.rest, self.work, least)
        vec.solve_packs(m, self.rest, 1, 0, u)
        for lane in range(LANES):
            squares[lane] = total[lane] = 0
        for j in range(m):
            row = self.rest + j * (j + 3) // 2 * LANES
            for lane in range(LANES):
                total[lane] += u[j * LANES + lane]
                squares[lane] += u[j * LANES + lane] * u[j * LANES + lane] + (
                    0 if (row[lane] > 0) & (row[lane] * SAFE_PIVOT < 1) else NAN
                )
        for lane in range(LANES):
            totals[lane] += squares[lane] + rho[lane] * (total[lane] * total[lane] - squares[lane])

    cdef void score(self, Lanes lanes, const double* y, double* slopes, const double* rho,
                    double pivot, double ridge, double* out) noexcept nogil:
        """A pack of scores, NaN where they are in doubt, and then packs of variances. `y` has the
        working responses times the `slopes`, which are the roots of their weights."""
        cdef const Model* m = &lanes.model
        cdef int64_t j, lane, n = m.matrix.width
        cdef double* coefficients = self.solved + n * n * LANES
        cdef double[LANES] least
        lanes.slope = slopes
        cdef Moments found = decorrelate(lanes, rho, y, True)
        find_information(lanes, found.within, m.whitening.kind == EXCHANGEABLE)
        self.factor_information(0, least)
        self.find_variances(out + LANES)
        for lane in range(LANES):
            out[lane] = 0 if least[lane] > 10 * pivot else NAN
        self.factor_information(ridge, least)
        memset(self.solved, 0, n * n * LANES * sizeof(double))
        for j in range(n * LANES):
            self.solved[j // LANES * n * LANES + j] = 1
        lanes.columns.transposed_times(lanes.pull, coefficients)
        vec.solve_packs(n, self.factor, n + 1, n, self.solved)
        lanes.columns.times(coefficients, False, lanes.residual)
        for j in range(m.matrix.n_rows * LANES):
            lanes.residual[j] = y[j] - slopes[j] * lanes.residual[j]
        for j in range(m.whitening.n_clusters):
            self.add_cluster(lanes, j, rho, out)
        for lane in range(LANES):
            out[lane] /= m.matrix.n_rows


cdef bint is_complete(int64_t n, const double* y) noexcept nogil:
    cdef int64_t j
    cdef bint found = True
    for j in range(n):
        found &= not isnan(y[j])
    return found


cdef int score_side_by_side(Pilots pilots, list sides, const double[:, ::1] responses, double pivot,
                            double ridge, double[:, :, ::1] out) except -1:
    cdef Arena arena = Arena()
    cdef const Model* m = &pilots.problem.model
    cdef int64_t c, j, lane, k = 0, count, n = m.matrix.n_rows
    cdef double* y = arena.doubles(n, LANES)
    cdef double* slopes = arena.doubles(n, LANES)
    cdef double* found = arena.doubles(out.shape[2], LANES)
    cdef void** each_one = pointers(arena, sides)
    cdef double[LANES] rho
    cdef int64_t[LANES] places
    for j in range(n * LANES):
        slopes[j] = 1
    memset(rho, 0, sizeof(rho))
    with nogil:
        while k < responses.shape[0]:
            count = 0
            while count < LANES and k < responses.shape[0]:
                if is_complete(n, &responses[k, 0]):
                    pilots.linearize(k, &responses[k, 0])
                    for j in range(n):
                        if pilots.weights != NULL:
                            slopes[j * LANES + count] = sqrt(pilots.weights[j])
                        y[j * LANES + count] = slopes[j * LANES + count] * pilots.response[j]
                    if m.whitening.kind == EXCHANGEABLE:
                        rho[count] = (
                            pilots.of(k).correlation if m.free_correlation else m.whitening.rho
                        )
                    places[count], count = k, count + 1
                k += 1
            for j in range(out.shape[0] if count else 0):
                (<SideBySide> each_one[j]).score((<SideBySide> each_one[j]).lanes, y, slopes, rho,
                                                 pivot, ridge, found)
                for lane in range(count):
                    for c in range(0 if isnan(found[lane]) else out.shape[2]):
                        out[j, places[lane], c] = found[c * LANES + lane]
    return 0


cdef void** pointers(Arena arena, list objects) except NULL:
    cdef void** found = <void**> arena.allocate(len(objects), sizeof(void*))
    for j, each in enumerate(objects):
        found[j] = <void*> each
    return found


def left_out_scores(Pilots pilots not None, list problems not None, list contrasts not None,
                    const double[:, ::1] responses not None, double pivot, double ridge):
    """Problems x responses: their scores, and in a last axis the variances of each problem's
    contrasts under the working model. `ridge` is added to the information, as a share.

    Last comes the number of scores that were found side by side.
    """
    cdef int64_t j, k, n = responses.shape[1], count = len(contrasts[0])
    cdef Problem problem
    cdef bint is_linearized, suits = True
    require(n == pilots.problem.model.matrix.n_rows > 0, "whole responses")
    require(responses.shape[0] == pilots.table.shape[0], "a pilot for each response")
    require(len(problems) == len(contrasts) and {len(each) for each in contrasts} == {count},
            "as many contrasts for each problem")
    candidates = [Candidate(pilots, *each) for each in zip(problems, contrasts)]
    cdef void** each_one = pointers(pilots.arena, candidates)
    result = np.full((len(candidates), responses.shape[0], count + 2), np.nan)
    cdef double[:, :, ::1] out = result
    for problem in problems:
        suits &= suits_lanes(&problem.model) and problem.model.matrix.width < n
        suits &= problem.model.whitening.max_size <= LANE_ROWS
    if suits and not np.isnan(responses).any(axis=1).all():
        sides = [SideBySide(*each) for each in zip(candidates, problems)]
        score_side_by_side(pilots, sides, responses, pivot, ridge, out)
    n_together = np.count_nonzero(~np.isnan(result[:, :, 0]))
    with nogil:
        for k in range(responses.shape[0]):
            is_linearized = False
            for j in range(out.shape[0]):
                if not isnan(out[j, k, 0]):
                    continue
                if not is_linearized:
                    pilots.linearize(k, &responses[k, 0])
                is_linearized = True
                (<Candidate> each_one[j]).working.pose(k, is_complete(n, &responses[k, 0]))
                out[j, k, 0] = (<Candidate> each_one[j]).score(pivot, ridge, &out[j, k, 1])
    return result[:, :, 0], result[:, :, 1:count + 1], n_together
