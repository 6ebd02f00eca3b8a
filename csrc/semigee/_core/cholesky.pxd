from libc.stdint cimport int64_t


cdef int64_t packed_size(const int64_t[::1] starts, int diagonal) except -1
