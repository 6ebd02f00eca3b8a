from libc.stdint cimport int64_t

from .problem cimport Tile


cdef void begin_coded(Tile tile) noexcept nogil
cdef void add_coded_tile(Tile tile, bint has_whitened, double* matrices_out) noexcept nogil
cdef void finish_coded(Tile tile, double* matrices_out) noexcept nogil
