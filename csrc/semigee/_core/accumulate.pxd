from libc.stdint cimport int64_t

from .problem cimport Model, Point, Tile


cdef enum:
    SUMS_HEADER = 16

# What a pass adds up. It is the head of a float64 array, and sums over sets of clusters add:
#
#   Sums | information (ld x ld) | meat (ld x ld) | by size (n_sizes x ld x ld) | their counts
#
# Only upper triangles are kept. Column `width` of the information is the score, and its
# diagonal entry the whitened residual sum of squares. With weights on one side the information
# is not symmetric and is kept whole, and that entry is the weighted Pearson sum.
cdef struct Sums:
    double rows
    double weight            # the rows, as the moments count them
    double pearson           # squared Pearson residuals
    double pearson_decline   # minus their derivative in the negative binomial dispersion
    double pairs             # all pairs if exchangeable, neighbours if autoregressive
    double products          # of those pairs' residuals
    double odd_products      # the part from pairs an odd number of steps apart
    double expected          # sum of exp(-decay gap), ...
    double expected_gap      # ... of the same times gap ...
    double expected_square   # ... and times gap^2
    double clusters
    double[2] on_edge        # the means that have reached 0, and 1, under a link that lets them
    double[2] near_edge      # the same within a wider reach, for iterations that gave up


cdef void accumulate(Tile tile, const Model* model, const Point* point, int64_t first,
                     int64_t last, Sums* sums_out) noexcept nogil


cdef inline int64_t sums_size(int64_t ld, int64_t n_sizes) noexcept nogil:
    return SUMS_HEADER + (2 + n_sizes) * ld * ld + n_sizes


cdef inline double* matrix_of(const Sums* sums, int64_t ld, int64_t which) noexcept nogil:
    """0: the information; 1: the meat; 2 + k: the sums for size k, and after them the counts."""
    return <double*> sums + SUMS_HEADER + which * ld * ld
