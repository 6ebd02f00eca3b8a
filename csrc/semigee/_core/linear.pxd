from libc.stdint cimport int64_t

from .arena cimport Arena
from .lanes cimport Lanes, Moments, Sparse
from .problem cimport Model
from .reml cimport PenaltySearch
from .vector cimport LANES


cdef enum:
    # Of the search for a correlation.
    MOST_TURNS = 20


cdef class LinearLanes:
    cdef Arena arena
    cdef Lanes lanes
    cdef int64_t width, n_sizes, n_contrasts, n_origins
    cdef const double* contrasts
    cdef const double* design  # the matrices of a pass by size, whole
    cdef Sparse mixture        # the lower triangle of the information, from `shares`
    cdef Sparse by_size        # the clusters' column totals, transposed and kept apart by size
    cdef Sparse squares        # X'X, and below it the same of those totals
    cdef double* shares        # of X'X, of the penalty, and of the totals' products for each size
    cdef double* sums          # by column: X'y, 0, and the same of the totals for each size
    cdef double* factor
    cdef double* origin        # the coefficients that were taken from the responses
    cdef double* coefficients
    cdef double* loadings
    cdef double* terms
    cdef double* work
    cdef double* estimates     # these three by contrast
    cdef double* variances
    cdef double* working
    cdef Moments first
    cdef const double* source  # the responses, if those of a row lie side by side
    cdef int64_t row_step
    cdef double[LANES] rho, weights, df_lost, scale
    cdef bint[LANES] is_plain

    cdef void load(self, const double* y, int64_t row_step, int64_t lane_step,
                   int64_t count) noexcept nogil
    cdef bint add_up(self) noexcept nogil
    cdef void mix(self) noexcept nogil
    cdef void give_sums(self, int64_t lane, double* out) noexcept nogil
    cdef void fit_at(self, double* explained_out) noexcept nogil
    cdef void divide(self, double* packs) noexcept nogil
    cdef void solve(self, double tolerance) noexcept nogil
    cdef void report(self, double tolerance) noexcept nogil


cdef bint suits_linear_lanes(const Model* model) noexcept nogil
cdef LinearLanes linear_lanes(Lanes lanes, contrasts, PenaltySearch search, int64_t n_origins)
