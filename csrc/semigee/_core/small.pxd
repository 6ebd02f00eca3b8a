from libc.stdint cimport int64_t

from .columns cimport Columns
from .problem cimport Problem
from .solver cimport Solver


cdef class SmallRequest:
    cdef tuple family
    cdef double lowest, highest, tolerance, ddof
    cdef int64_t max_iter
    cdef bint exchangeable, by_size


cdef class SmallDesign:
    cdef Columns columns
    cdef object x, t, centre, inverse_scale
    cdef readonly object starts, sizes, knots
    cdef readonly int64_t width
    cdef public bint keeps_sizes
    cdef readonly bint is_usable

    cdef bint group(self, const int64_t[::1] groups) except -1
    cdef Columns with_curve(self, knots, int degree)
    cdef Problem posed(self, Columns columns, y, SmallRequest request)
    cdef Solver solved(self, Problem problem, SmallRequest request, penalty, double n_effective,
                       start=*, restrictions=*)
    cdef bint has_regular_meat(self, Solver solver, double* work) noexcept nogil


cdef class SmallFit:
    cdef SmallDesign design
    cdef SmallRequest request
    cdef Solver solver
    cdef object y, penalty
    cdef double* contrasts     # a row for each reported coefficient
    cdef readonly object table
