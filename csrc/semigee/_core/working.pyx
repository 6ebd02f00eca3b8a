"""The least-squares problems on which the smoothness of many responses is chosen.

Each is one scoring step from that response's pilot fit, under the pilot's covariance, and without
the pilot's linear part. The single fit forms the same problem in `smoothness/working.py`.
"""

from libc.math cimport INFINITY, fabs
from libc.string cimport memcpy, memset

from .arena cimport require
from .columns cimport write_rows
from .family cimport CONSTANT, IDENTITY, Family, is_linear, pearson_rows
from .problem cimport TILE, new_tile, point_size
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
