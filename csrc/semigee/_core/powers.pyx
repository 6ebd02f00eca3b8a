"""The sums from which the plug-in bandwidth fits its pilot polynomials."""

import numpy as np

from libc.stdint cimport int64_t

from .arena cimport require


def quartic_sums(const double[::1] x not None, const double[::1] y not None, double centre,
                 double scale):
    """With u = (x - centre) scale: the sums of u^0 to u^8, of y u^0 to y u^4, and of y^2."""
    cdef int64_t j, k
    cdef double u, power
    cdef double[15] sums = [0] * 15
    require(x.shape[0] == y.shape[0], "a response for each x")
    with nogil:
        for j in range(x.shape[0]):
            u, power = (x[j] - centre) * scale, 1
            for k in range(9):
                sums[k] += power
                if k < 5:
                    sums[9 + k] += power * y[j]
                power *= u
            sums[14] += y[j] * y[j]
    return np.array(sums)
