"""Cross-validation of local lines with a fold in each lane, so that all share one sliding window.

smoother.pyx has the method, and takes over where a window is thin.
"""

import numpy as np

from libc.math cimport NAN
from libc.stdint cimport int64_t

from .arena cimport Arena, allow_interrupt, require
from .kernel cimport BIWEIGHT, EPANECHNIKOV, THIN, UNIFORM, Kernel, read_kernel
from .vector cimport LANES, padded, sg_folds, sg_window, vec

cdef enum:
    BLOCK = 32


def fold_products(t not None, responses not None, weights not None, counted not None, fold not None,
                  double bandwidth, str kernel not None):
    """By fold, for its training rows and then its own: the cross-products of the responses less
    their local lines from the training rows, with `counted` as weights. None if a window is thin.
    """
    cdef Arena arena = Arena()
    cdef Kernel shape = read_kernel(kernel)
    cdef sg_folds rows
    cdef int64_t g, j, lane, count, first = 0, n = len(t), width = responses.shape[1]
    cdef int64_t ld = padded(width)
    require(shape in (BIWEIGHT, EPANECHNIKOV, UNIFORM) and bandwidth > 0, "a smooth kernel")
    require(0 < width < 1 << 12 and n > 0, "rows and responses")
    cdef double* trained = arena.doubles(LANES, LANES)
    for j in range(LANES * LANES):
        trained[j] = j // LANES != j % LANES
    rows.n_rows, rows.width, rows.bandwidth, rows.thin = n, width, bandwidth, THIN
    rows.power, rows.trained = 2 if shape == BIWEIGHT else shape == EPANECHNIKOV, trained
    rows.t, rows.weights = arena.vector(t, n, "t"), arena.vector(weights, n, "weights")
    rows.responses = arena.matrix(responses, n, width, "responses")
    rows.fold = arena.index(fold, n, LANES, "folds")
    cdef const double* counts = arena.vector(counted, n, "counted")
    cdef sg_window* window = <sg_window*> arena.allocate(1, sizeof(sg_window))
    cdef double* sums = arena.doubles(7 * (width + 1), LANES)
    cdef double* residuals = arena.doubles(BLOCK * ld, LANES)
    cdef double[2][BLOCK * LANES] shares
    cdef double spent = 0
    cdef bint is_thin = False
    cdef double* products = arena.doubles(2 * ld * ld, LANES)
    window.centre = NAN
    with nogil:
        while first < n and not is_thin:
            count = min(BLOCK, n - first)
            allow_interrupt(&spent, 10.0 * BLOCK * ld * ld)
            is_thin = vec.fold_residuals(&rows, first, count, window, sums, ld, residuals)
            for g in range(count):
                for lane in range(LANES):
                    j = g * LANES + lane
                    shares[0][j] = counts[first + g] * trained[rows.fold[first + g] * LANES + lane]
                    shares[1][j] = counts[first + g] - shares[0][j]
            for j in range(2):
                vec.cross_packs(count, residuals, ld, shares[j], products + j * ld * ld * LANES)
            first += count
    if is_thin:
        return None
    upper = np.triu(np.moveaxis(np.asarray(<double[:2, :ld, :ld, :LANES]> products), 3, 0))
    return (upper + np.triu(upper, 1).swapaxes(2, 3))[:, :, :width, :width]
