from libc.stdint cimport int64_t

from .arena cimport Arena
from .problem cimport Model, Point, Tile


cdef class Corrector:
    cdef Arena arena
    cdef int64_t width, ld, n_blocks, n_contrasts, n_moments, n_waiting
    cdef double power
    cdef const int64_t* blocks
    cdef int64_t rows          # the most that `z` holds
    cdef double* root          # inverse(U), where U'U is the information
    cdef double* contrasts
    cdef double* meat
    cdef double* moments
    cdef double* z
    cdef double* gram
    cdef double* eigenvalues
    cdef double* inflation     # F: a diagonal if `is_diagonal`, else a matrix
    cdef bint is_diagonal
    cdef double* hat
    cdef double* along         # the residuals of the rows of `z`
    cdef double* loadings
    cdef double* outer
    cdef double* packs         # Z of a cluster in each lane
    cdef double* turned        # Z'
    cdef double* waiting       # by block, vec(O) of the last few clusters
    cdef double* own
    cdef double* work

    cdef void prepare(self, const double* factor, const double* contrasts) noexcept nogil
    cdef int64_t rotate(self, const double* a, int64_t m) noexcept nogil
    cdef int64_t compress(self, const double* a, int64_t m) noexcept nogil
    cdef void expand_inflation(self, int64_t m, double leverage) noexcept nogil
    cdef int64_t decompose(self, const double* a, int64_t m, double* leverage_out) noexcept nogil
    cdef void inflate(self, int64_t rank, double* values) noexcept nogil
    cdef void find_outer(self, int64_t rank) noexcept nogil
    cdef void add_waiting(self) noexcept nogil
    cdef void block_terms(self, int64_t block, int64_t rank) noexcept nogil
    cdef void add_moments(self, int64_t rank) noexcept nogil
    cdef void run(self, Tile tile, const Model* model, const Point* point, int64_t first,
                  int64_t last, double* by_cluster_out, double* terms_out) noexcept nogil
    cdef double left_out_squares(self, Tile tile, const Model* model,
                                 const Point* point) noexcept nogil
    cdef double left_out_in_lanes(self, Tile tile, int64_t first, int64_t count) noexcept nogil
    cdef double left_out_alone(self, const double* a, int64_t m) noexcept nogil
    cdef void summarize(self, const double* moments, double* bias_out,
                        double* df_out) noexcept nogil
