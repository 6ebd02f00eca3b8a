from libc.math cimport exp, fabs


cdef enum Kernel:
    EPANECHNIKOV, BIWEIGHT, TRIANGULAR_KERNEL, UNIFORM, GAUSSIAN


# A pivot this small against the window's unweighted sums has lost too many digits to trust.
cdef double THIN


cdef Kernel read_kernel(str name) except *


cdef inline double reach(Kernel kernel) noexcept nogil:
    """The half-width of the support, in bandwidths. The Gaussian is below 3e-16 beyond it."""
    return 8.5 if kernel == GAUSSIAN else 1.0


cdef inline double kernel_weight(Kernel kernel, double u) noexcept nogil:
    """The kernel, scaled to 1 at its centre."""
    if fabs(u) > reach(kernel):
        return 0
    if kernel == EPANECHNIKOV:
        return 1 - u * u
    if kernel == BIWEIGHT:
        return (1 - u * u) * (1 - u * u)
    if kernel == TRIANGULAR_KERNEL:
        return 1 - fabs(u)
    return 1 if kernel == UNIFORM else exp(-0.5 * u * u)
