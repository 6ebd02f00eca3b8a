"""The smoothing kernels, by name."""

KERNELS = ("epanechnikov", "biweight", "triangular", "uniform", "gaussian")
THIN = 1e-5


cdef Kernel read_kernel(str name) except *:
    cdef int position = KERNELS.index(name)
    return <Kernel> position
