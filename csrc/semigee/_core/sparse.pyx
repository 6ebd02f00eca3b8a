"""A sparse matrix that multiplies strips of a dense one, which are narrow enough for the cache."""

import numpy as np

from libc.stdint cimport int64_t

from .arena cimport Arena, require
from .vector cimport STRIP, vec

STRIP_WIDTH = STRIP


def new_strip(int64_t n_rows):
    """Not filled. Its rows begin on cache lines, which halves the time to read them."""
    spare = np.empty(n_rows * STRIP + 8)
    cdef const double[::1] view = spare
    cdef int64_t first = (8 - <size_t> &view[0] // 8 % 8) % 8
    return spare[first:first + n_rows * STRIP].reshape(n_rows, STRIP)


def by_rows(const int64_t[:, ::1] rows not None, const int64_t[::1] columns not None,
            const double[::1] values not None, int64_t n_rows):
    """The parts of a CSR array. Each value goes in its column, in every one of its `rows`.

    A row keeps its entries in the order given, and adds up successive ones of the same column.
    """
    cdef int64_t f, j, row, place, n = columns.shape[0], count = 0
    cdef bint is_inside = True
    require(rows.shape[1] == values.shape[0] == n and n_rows > 0, "rows for each value")
    edges = np.zeros(n_rows + 1, dtype=np.int64)
    index, data = np.empty(rows.shape[0] * n, dtype=np.int64), np.empty(rows.shape[0] * n)
    cdef int64_t[::1] starts = edges, ends = np.empty(n_rows, dtype=np.int64), places = index
    cdef double[::1] sums = data
    with nogil:
        for f in range(rows.shape[0]):
            for j in range(n):
                is_inside &= 0 <= rows[f, j] < n_rows
                starts[rows[f, j] + 1 if is_inside else 0] += 1
    require(is_inside, "entries among the rows")
    with nogil:
        for row in range(n_rows):
            starts[row + 1] += starts[row]
            ends[row] = starts[row]
        for f in range(rows.shape[0]):
            for j in range(n):
                row = rows[f, j]
                place = ends[row]
                if place > starts[row] and places[place - 1] == columns[j]:
                    sums[place - 1] += values[j]
                else:
                    places[place], sums[place], ends[row] = columns[j], values[j], place + 1
        for row in range(n_rows):
            place, starts[row] = starts[row], count
            for j in range(place, ends[row]):
                places[count], sums[count], count = places[j], sums[j], count + 1
        starts[n_rows] = count
    return data[:count], index[:count], edges


cdef class SparseRows:
    """A view of one of SciPy's CSR arrays, which must not change."""

    cdef Arena arena
    cdef const int64_t* starts
    cdef const int64_t* index
    cdef const double* values
    cdef int64_t n_rows, n_columns

    def __cinit__(self, matrix not None):
        starts, index = np.asarray(matrix.indptr, np.int64), np.asarray(matrix.indices, np.int64)
        self.arena = Arena()
        self.n_rows, self.n_columns = matrix.shape
        self.starts = self.arena.index(starts, self.n_rows + 1, len(index) + 1, "starts")
        self.index = self.arena.index(index, len(index), self.n_columns, "columns")
        self.values = self.arena.vector(matrix.data, len(index), "values")

    def times(self, const double[:, ::1] strip not None, result=None):
        result = new_strip(self.n_rows) if result is None else result
        cdef double[:, ::1] out = result
        require(strip.shape[0] == self.n_columns and strip.shape[1] == STRIP, "a matching strip")
        require(out.shape[0] == self.n_rows and out.shape[1] == STRIP, "its result")
        with nogil:
            vec.sparse_rows(self.n_rows, self.starts, self.index, self.values, &strip[0, 0],
                            &out[0, 0])
        return result
