from libc.stdint cimport int64_t

from .vector cimport LANES, STEPS, sg_steps
from .whiten cimport Whitening


cdef int64_t deal_out(const Whitening* w, const double* residuals, sg_steps* out) noexcept nogil
cdef void add_dealt_sums(int64_t count, sg_steps* blocks, const double* theta, bint with_slopes,
                         double* out) noexcept nogil


cdef inline int64_t most_blocks(const Whitening* w) noexcept nogil:
    """Every lane is full until the last cluster is dealt, and an empty block ends them."""
    return (w.n_rows // LANES + w.max_size) // STEPS + 3
