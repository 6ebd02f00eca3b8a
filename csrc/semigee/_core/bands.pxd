from .problem cimport Tile


cdef bint suits_bands(Tile tile) noexcept nogil
cdef void begin_bands(Tile tile) noexcept nogil
cdef void combine_clusters(Tile tile, const double* weights, bint are_equal) noexcept nogil
cdef void add_banded_products(Tile tile, double* out) noexcept nogil
cdef void finish_bands(Tile tile, double* out) noexcept nogil
