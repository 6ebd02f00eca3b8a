from libc.stdint cimport int64_t

from .accumulate cimport Sums
from .arena cimport Arena
from .blocks cimport Blocks
from .problem cimport Model, Point
from .vector cimport LANES, vec


cdef enum:
    # Clusters whose columns are held at once, so that they stay in the first-level cache.
    SWEEP = 16


cdef struct Sparse:
    # A matrix by rows. It multiplies a vector of packs.
    int64_t n_rows, n_entries
    int64_t* starts
    int64_t* index
    double* value


cdef struct Moments:
    double[LANES] within    # a
    double[LANES] pearson   # the sum of squared residuals
    double[LANES] totals    # the sum of their clusters' squared totals
    double[LANES] shrunk    # the same, each times c


cdef class Lanes:
    cdef Arena arena
    cdef Model model
    cdef int64_t n_pairs
    cdef Blocks columns
    cdef Blocks products       # of each pair of columns
    cdef const double* x
    cdef double* y
    cdef double* weights
    cdef double* eta
    cdef double* mean
    cdef double* slope
    cdef double* precision
    cdef double* residual
    cdef double* pull          # slope times the inverse correlation times the residuals
    cdef double* totals        # by cluster: of the residuals, ...
    cdef double* shrinks       # ... and the weight of a total's square in the inverse correlation
    cdef double* ones
    cdef double* clusters      # by cluster and column, for some clusters at a time
    cdef double* vector
    cdef double* pairs
    cdef double* matrix
    cdef double* by_size

    cdef int prepare_passes(self) except -1
    cdef void load(self, int64_t lane, const double* y) noexcept nogil
    cdef void accumulate(self, const Point** points, Sums** sums_out) noexcept nogil


cdef bint suits_lanes(const Model* model) noexcept nogil
cdef Moments decorrelate(Lanes lanes, const double* rho, const double* residual,
                         bint with_pull) noexcept nogil
cdef void find_information(Lanes lanes, const double* within, bint correlated) noexcept nogil
cdef int64_t add_up_clusters(Lanes lanes, int64_t first, const double* packs) noexcept nogil


cdef inline Sparse new_sparse(Arena arena, int64_t n_rows, int64_t n_entries) except *:
    return Sparse(0, 0, arena.indices(n_rows + 1), arena.indices(n_entries + 1),
                  arena.doubles(n_entries + 1))


cdef inline void append(Sparse* matrix, int64_t index, double value) noexcept nogil:
    matrix.index[matrix.n_entries], matrix.value[matrix.n_entries] = index, value
    matrix.n_entries += value != 0


cdef inline void end_row(Sparse* matrix) noexcept nogil:
    matrix.n_rows += 1
    matrix.starts[matrix.n_rows] = matrix.n_entries


cdef inline void multiply(const Sparse* matrix, const double* packs, double* out) noexcept nogil:
    vec.sparse_packs(matrix.n_rows, matrix.starts, matrix.index, matrix.value, packs, out)
