"""A sparse matrix that multiplies strips of a dense one, which are narrow enough for the cache."""

import numpy as np

from libc.stdint cimport int64_t

from .arena cimport require
from .vector cimport STRIP, vec

STRIP_WIDTH = STRIP


def new_strip(int64_t n_rows):
    """Not filled. Its rows begin on cache lines, which halves the time to read them."""
    spare = np.empty(n_rows * STRIP + 8)
    cdef const double[::1] view = spare
    cdef int64_t first = (8 - <size_t> &view[0] // 8 % 8) % 8
    return spare[first:first + n_rows * STRIP].reshape(n_rows, STRIP)


cdef class SparseRows:
    """A copy of one of SciPy's CSR arrays."""

    cdef const int64_t[::1] starts, index
    cdef const double[::1] values
    cdef int64_t n_columns

    def __cinit__(self, matrix not None):
        starts = np.array(matrix.indptr, dtype=np.int64)
        index = np.append(matrix.indices, 0).astype(np.int64, copy=False)
        self.starts, self.index, self.n_columns = starts, index, matrix.shape[1]
        self.values = np.append(matrix.data, 0.0)
        require(len(starts) > 1 and starts[0] == 0 and (np.diff(starts) >= 0).all()
                and starts[len(starts) - 1] < len(index) == self.values.shape[0], "whole rows")
        require(0 <= index.min() and index.max() < self.n_columns, "entries among the columns")

    def times(self, const double[:, ::1] strip not None, result=None):
        result = new_strip(self.starts.shape[0] - 1) if result is None else result
        cdef double[:, ::1] out = result
        require(strip.shape[0] == self.n_columns and strip.shape[1] == STRIP, "a matching strip")
        require(out.shape[0] == self.starts.shape[0] - 1 and out.shape[1] == STRIP, "its result")
        with nogil:
            vec.sparse_rows(out.shape[0], &self.starts[0], &self.index[0], &self.values[0],
                            &strip[0, 0], &out[0, 0])
        return result
