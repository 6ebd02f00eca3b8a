from libc.stdint cimport int64_t

from .arena cimport Arena
from .problem cimport Model, Point, Problem, Tile
from .subset cimport Subset


cdef struct Pilot:
    # The head of a row of the table. Its coefficients follow.
    double correlation, alternating, dispersion, design_effect


cdef class Pilots:
    cdef Arena arena
    cdef Problem problem
    cdef Tile tile
    cdef const double[:, ::1] table
    cdef int64_t n_linear
    cdef double* coefficients
    cdef double* response
    cdef double* weights
    cdef const double* shares

    cdef const Pilot* of(self, int64_t k) noexcept nogil
    cdef void linearize(self, int64_t k, const double* y) noexcept nogil


cdef class Working:
    cdef Arena arena
    cdef Pilots pilots
    cdef Model whole
    cdef const Model* model    # on the rows that the response has
    cdef Subset subset
    cdef Point* point

    cdef void pose(self, int64_t k, bint is_complete) noexcept nogil


cdef inline const double* coefficients_in(const Pilot* pilot) noexcept nogil:
    return <const double*> (pilot + 1)
