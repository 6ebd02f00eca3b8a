"""Cross-validation of local lines in which all the folds share one sliding window.

smoother.pyx has the method, and takes over where a window is thin.
"""

import numpy as np

from libc.math cimport NAN
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from .arena cimport Arena, allow_interrupt, require
from .kernel cimport BIWEIGHT, EPANECHNIKOV, THIN, UNIFORM, Kernel, read_kernel
from .vector cimport LANES, padded, sg_folds, sg_window, vec

cdef enum:
    BLOCK = 48


cdef class FoldedRows:
    """Sorted rows. In the cross-products, they have `counted` as their weights."""

    cdef Arena arena
    cdef sg_folds rows
    cdef int64_t width

    def __cinit__(self, t not None, responses not None, weights not None, counted not None,
                  fold not None, int64_t n_folds, str kernel not None):
        cdef Arena arena = Arena()
        cdef Kernel shape = read_kernel(kernel)
        cdef sg_folds* rows = &self.rows
        cdef int64_t j, n = len(t), width = responses.shape[1]
        require(shape in (BIWEIGHT, EPANECHNIKOV, UNIFORM), "a smooth kernel")
        require(0 < width < 1 << 12 and n > 0 and 0 < n_folds <= LANES, "rows, responses and folds")
        cdef double* trained = arena.doubles(LANES, LANES)
        for j in range(LANES * LANES):
            trained[j] = j // LANES != j % LANES
        self.arena, self.width = arena, width
        rows.n_rows, rows.n_folds, rows.ld, rows.thin = n, n_folds, padded(width), THIN
        rows.power, rows.trained = 2 if shape == BIWEIGHT else shape == EPANECHNIKOV, trained
        rows.t, rows.weights = arena.vector(t, n, "t"), arena.vector(weights, n, "weights")
        rows.roots = arena.vector(np.sqrt(counted), n, "counted")
        rows.responses = arena.padded_matrix(responses, n, width, "responses")
        rows.fold = arena.index(fold, n, n_folds, "folds")

    def products(self, double bandwidth):
        """By fold, for its training rows and then its own: the cross-products of the responses
        less their local lines from the training rows. None if a window is thin."""
        require(bandwidth > 0, "a bandwidth")
        cdef Arena arena = Arena()
        cdef sg_folds rows = self.rows
        cdef int64_t g, f, count, first = 0, ld = rows.ld
        cdef sg_window* window = <sg_window*> arena.allocate(1, sizeof(sg_window))
        cdef double* sums = arena.doubles(6 * (rows.n_folds + 1), ld)
        cdef double* residuals = arena.doubles(rows.n_folds * BLOCK, ld)
        cdef double* held = arena.doubles(rows.n_folds * BLOCK, ld)
        cdef double* own
        cdef int64_t[LANES] n_held
        cdef double spent = 0
        cdef bint is_thin = False
        result = np.zeros((rows.n_folds, 2, ld, ld))
        cdef double[:, :, :, ::1] out = result
        rows.bandwidth, window.centre = bandwidth, NAN
        with nogil:
            while first < rows.n_rows and not is_thin:
                count = min(BLOCK, rows.n_rows - first)
                allow_interrupt(&spent, 10.0 * BLOCK * ld * ld)
                is_thin = vec.fold_residuals(&rows, first, count, window, sums, residuals)
                memset(n_held, 0, sizeof(n_held))
                for g in range(count):
                    f = rows.fold[first + g]
                    own = residuals + (f * count + g) * ld
                    memcpy(held + (f * BLOCK + n_held[f]) * ld, own, ld * sizeof(double))
                    memset(own, 0, ld * sizeof(double))
                    n_held[f] += 1
                for f in range(rows.n_folds):
                    own = residuals + f * count * ld
                    vec.cross(count, own, ld, own, ld, True, &out[f, 0, 0, 0])
                    own = held + f * BLOCK * ld
                    vec.cross(n_held[f], own, ld, own, ld, True, &out[f, 1, 0, 0])
                first += count
        upper = np.triu(result[:, :, :self.width, :self.width])
        return None if is_thin else upper + np.triu(upper, 1).swapaxes(2, 3)
