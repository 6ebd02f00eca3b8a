from libc.stdint cimport int64_t

from .arena cimport Arena


cdef class Objective:
    cdef int slope(self, const double* point, double* out) except -1 nogil


cdef class Scoring:
    cdef Arena arena
    cdef int64_t size
    cdef const double* lower
    cdef const double* upper
    cdef double* correction
    cdef double* here          # value | gradient | information, at the point ...
    cdef double* there         # ... and at the trial
    cdef double* trial
    cdef double* step
    cdef double* factor
    cdef double* work
    cdef int64_t* free

    cdef void forget(self) noexcept nogil
    cdef bint find_step(self, const double* point) noexcept nogil
    cdef void learn(self, const double* point) noexcept nogil
    cdef int descend(self, Objective objective, double* point, bint roughly) except -1 nogil
