from libc.stdint cimport int64_t

from .arena cimport Arena


cdef struct Block:
    int64_t n_rows, ld
    const int64_t* rows
    const int64_t* columns   # padded with a spare one, which follows the matrix's own
    const double* values


cdef class Blocks:
    cdef Arena arena
    cdef int64_t count, width
    cdef Block* blocks

    cdef void times(self, double* packs, bint adds, double* out) noexcept nogil
    cdef void transposed_times(self, const double* packs, double* out) noexcept nogil


cdef Blocks blocks_of(const double* x, int64_t n_rows, int64_t width, int64_t ld)
cdef Blocks products_of(Blocks matrix)
