from libc.stdint cimport int64_t

from .arena cimport Arena
from .family cimport Family
from .kernel cimport Kernel


cdef class LocalEquations:
    cdef Arena arena
    cdef Family family
    cdef Kernel kernel
    cdef double spent          # see allow_interrupt
    cdef bint canonical        # the observed Jacobian is then the expected one
    cdef int64_t n_rows, n_clusters, n_by, size, ld
    cdef const double* t
    cdef const double* by
    cdef const double* y
    cdef const double* weights
    cdef const double* known
    cdef const int64_t* order
    cdef const int64_t* cluster
    cdef int64_t n             # the rows of the window, ...
    cdef const int64_t* rows   # ... which they are, and for each of them these three
    cdef double* slope
    cdef double* precision
    cdef double* residual
    cdef double* cross
    cdef double* jacobian
    cdef double* inverse
    cdef double* vector

    cdef int64_t first_past(self, double at, double limit, bint inclusive) noexcept nogil
    cdef void gather(self, double at, double width) noexcept nogil
    cdef void add_weighted_design(self) noexcept nogil
    cdef void add_equations(self, const double* alpha, bint observed) noexcept nogil
    cdef void pull(self, const double* z, int64_t count, double* out) noexcept nogil
    cdef void row_effect(self, int64_t j, double* out) noexcept nogil
    cdef void add_loads(self, const double* loads, int64_t k, double* out) noexcept nogil
    cdef bint has_full_rank(self) noexcept nogil
    cdef bint evaluate(self, const double* alpha, bint observed) noexcept nogil
    cdef bint iterate(self, double* alpha) noexcept nogil
    cdef int check(self, const double[::1] nodes, const double[::1] widths,
                   const double[:, ::1] alpha) except -1
