from libc.stdint cimport int64_t

from .whiten cimport Whitening


cdef void add_filter_sums(const Whitening* w, const double* residuals, const double* theta,
                          bint has_level, int64_t first, int64_t last, double* out) noexcept nogil
