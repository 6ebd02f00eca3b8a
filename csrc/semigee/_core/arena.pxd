from cpython.exc cimport PyErr_CheckSignals
from libc.stdint cimport int64_t


cdef class Arena:
    cdef list views
    cdef void* last_block

    cdef void* allocate(self, int64_t count, int64_t size) except NULL
    cdef double* doubles(self, int64_t rows, int64_t columns=*) except NULL
    cdef int64_t* indices(self, int64_t count) except NULL
    cdef const double* vector(self, object array, int64_t size, str name) except? NULL
    cdef const double* matrix(self, object array, int64_t rows, int64_t columns,
                              str name) except? NULL
    cdef const double* padded_matrix(self, object array, int64_t rows, int64_t columns,
                                     str name) except? NULL
    cdef const int64_t* index(self, object array, int64_t size, int64_t limit,
                              str name) except NULL


cdef int require(bint holds, str what) except -1
cdef int64_t check_starts(const int64_t[::1] starts) except -1


cdef inline int allow_interrupt(double* spent, double work) except -1 nogil:
    """Counts a long loop's operations, and looks for Ctrl-C after each 10^8: within a second."""
    spent[0] += work
    if spent[0] > 1e8:
        spent[0] = 0
        with gil:
            PyErr_CheckSignals()
    return 0
