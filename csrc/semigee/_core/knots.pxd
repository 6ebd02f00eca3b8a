from libc.stdint cimport int64_t


cdef void write_quantiles(int64_t n, const double* values, const double* ranks, int64_t count,
                          double* out) noexcept nogil
cdef int64_t first_without_value(int64_t n_knots, const double* knots, int degree, int64_t n_values,
                                 const double* values) noexcept nogil
