"""The least-squares problems on which the smoothness of many responses is chosen.

Each is one scoring step from that response's pilot fit, under the pilot's covariance, and without
the pilot's linear part. The single fit forms the same problem in `smoothness/working.py`.
"""

import numpy as np

from libc.math cimport INFINITY, fabs, isnan
from libc.string cimport memcpy, memset

from .accumulate cimport Sums, accumulate, matrix_of, sums_size
from .arena cimport require
from .columns cimport write_rows
from .family cimport CONSTANT, IDENTITY, Family, is_linear, pearson_rows
from .leverage cimport Corrector
from .linalg cimport cholesky, dot, solve_lower, solve_upper
from .problem cimport TILE, coefficients_of, new_tile, point_size
from .subset cimport new_subset
from .vector cimport vec


cdef class Pilots:
    """The fits of `problem` to many responses. Its first `n_linear` columns are the linear ones.
    Any `shares` multiply the rows' working weights."""

    def __cinit__(self, Problem problem not None, const double[:, ::1] table not None,
                  int64_t n_linear, shares=None):
        cdef const Model* m = &problem.model
        require(table.shape[1] == sizeof(Pilot) // sizeof(double) + m.matrix.width, "whole pilots")
        require(0 <= n_linear <= m.matrix.width and not m.weighting, "a plain pilot")
        self.arena, self.problem, self.table, self.n_linear = Arena(), problem, table, n_linear
        self.tile, self.coefficients = new_tile(m), self.arena.doubles(2, m.matrix.ld)
        self.response = self.arena.doubles(m.matrix.n_rows)
        self.shares = self.arena.vector(shares, m.matrix.n_rows, "shares")
        if m.weights or self.shares or not is_linear(&m.family):
            self.weights = self.arena.doubles(m.matrix.n_rows)

    cdef const Pilot* of(self, int64_t k) noexcept nogil:
        return <const Pilot*> &self.table[k, 0]

    cdef void linearize(self, int64_t k, const double* y) noexcept nogil:
        """Fills the working response, which is missing where y is, and its weights."""
        cdef const Model* m = &self.problem.model
        cdef Family family = m.family
        cdef int64_t j, n, row = 0, ld = m.matrix.ld
        cdef double* response
        cdef double* eta = self.tile.eta
        if m.free_dispersion:
            family.shape = self.of(k).dispersion
        memcpy(self.coefficients, coefficients_in(self.of(k)), m.matrix.width * sizeof(double))
        memcpy(self.coefficients + ld, self.coefficients, self.n_linear * sizeof(double))
        while row < m.matrix.n_rows:
            n, response = min(TILE, m.matrix.n_rows - row), self.response + row
            write_rows(&m.matrix, row, n, self.tile.a)
            vec.dots(n, self.tile.a, ld, self.coefficients + ld, response)
            if is_linear(&family):
                for j in range(n):
                    response[j] = y[row + j] - response[j] - (m.offset[row + j] if m.offset else 0)
                for j in range(n if self.weights else 0):
                    self.weights[row + j] = m.weights[row + j] if m.weights else 1
            else:
                vec.dots(n, self.tile.a, ld, self.coefficients, eta)
                for j in range(n):
                    response[j] = eta[j] - response[j]
                    eta[j] += m.offset[row + j] if m.offset else 0
                pearson_rows(
                    &family, n, eta, y + row, m.weights + row if m.weights else NULL,
                    self.tile.mean, self.tile.slope, self.tile.precision, self.tile.residual,
                )
                for j in range(n):
                    self.weights[row + j] = self.tile.slope[j] * self.tile.slope[j]
                    response[j] += self.tile.residual[j] / (
                        self.tile.slope[j] if fabs(self.tile.slope[j]) > 1e-150 else INFINITY
                    )
            for j in range(n if self.shares else 0):
                self.weights[row + j] *= self.shares[row + j]
            row += n


cdef class Working:
    """The pilots' working problems on the columns of `problem`."""

    def __cinit__(self, Pilots pilots not None, Problem problem not None):
        cdef Model* m = &self.whole
        require(problem.model.matrix.n_rows == pilots.problem.model.matrix.n_rows, "the same rows")
        self.arena, self.pilots, self.whole = Arena(), pilots, problem.model
        self.arena.views.append(problem)
        m.family, m.free_dispersion, m.firth = Family(IDENTITY, CONSTANT, 0), False, False
        m.y, m.weights, m.offset, m.n_sizes = pilots.response, pilots.weights, NULL, 0
        self.subset = new_subset(m, m.matrix.n_rows, m.whitening.n_clusters)
        self.point = <Point*> self.arena.doubles(point_size(m))

    cdef void pose(self, int64_t k, bint is_complete) noexcept nogil:
        """After the pilots have been linearized for this response."""
        cdef int64_t i
        memset(self.point, 0, point_size(&self.whole) * sizeof(double))
        self.point.correlation = self.pilots.of(k).correlation
        self.point.alternating = self.pilots.of(k).alternating != 0
        self.model = &self.whole
        if not is_complete:
            self.subset.clear()
            for i in range(self.whole.whitening.n_clusters):
                self.subset.add(i, self.whole.y)
            self.model = self.subset.build(self.whole.y)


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


def left_out_scores(Pilots pilots not None, list problems not None, list contrasts not None,
                    const double[:, ::1] responses not None, double pivot, double ridge):
    """Problems x responses: their scores, and in a last axis the variances of each problem's
    contrasts under the working model. `ridge` is added to the information, as a share."""
    cdef int64_t j, k, n = responses.shape[1], count = len(contrasts[0])
    cdef Candidate candidate
    cdef bint is_complete
    require(n == pilots.problem.model.matrix.n_rows > 0, "whole responses")
    require(responses.shape[0] == pilots.table.shape[0], "a pilot for each response")
    require(len(problems) == len(contrasts) and {len(each) for each in contrasts} == {count},
            "as many contrasts for each problem")
    candidates = [Candidate(pilots, *each) for each in zip(problems, contrasts)]
    cdef void** each_one = <void**> pilots.arena.allocate(len(candidates), sizeof(void*))
    for j, candidate in enumerate(candidates):
        each_one[j] = <void*> candidate
    result = np.full((len(candidates), responses.shape[0], count + 2), np.nan)
    cdef double[:, :, ::1] out = result
    with nogil:
        for k in range(responses.shape[0]):
            pilots.linearize(k, &responses[k, 0])
            is_complete = True
            for j in range(n):
                is_complete &= not isnan(responses[k, j])
            for j in range(out.shape[0]):
                (<Candidate> each_one[j]).working.pose(k, is_complete)
                out[j, k, 0] = (<Candidate> each_one[j]).score(pivot, ridge, &out[j, k, 1])
    return result[:, :, 0], result[:, :, 1:count + 1]
