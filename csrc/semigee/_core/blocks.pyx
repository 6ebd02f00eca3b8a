"""A sparse matrix as dense blocks, one for each set of rows that have the same zeros.

It multiplies vectors of packs. Those by column have a spare pack at their end.
"""

import numpy as np

from libc.stdint cimport uint64_t
from libc.string cimport memset

from .arena cimport require
from .vector cimport LANES, padded, vec


cdef class Blocks:
    cdef void times(self, double* packs, bint adds, double* out) noexcept nogil:
        cdef const Block* block = self.blocks
        memset(packs + self.width * LANES, 0, LANES * sizeof(double))
        for _ in range(self.count):
            vec.pattern_dots(block.n_rows, block.rows, block.values, block.ld, block.columns, packs,
                             adds, out)
            block += 1

    cdef void transposed_times(self, const double* packs, double* out) noexcept nogil:
        cdef const Block* block = self.blocks
        memset(out, 0, (self.width + 1) * LANES * sizeof(double))
        for _ in range(self.count):
            vec.pattern_sums(block.n_rows, block.rows, block.values, block.ld, block.columns, packs,
                             out)
            block += 1


cdef Blocks empty(int64_t count, int64_t width):
    cdef Blocks matrix = Blocks()
    matrix.arena, matrix.width = Arena(), width
    matrix.blocks = <Block*> matrix.arena.allocate(count, sizeof(Block))
    return matrix


cdef double* add_block(Blocks matrix, int64_t n_rows, const int64_t* rows, int64_t n_columns,
                       const int64_t* columns) except NULL:
    """Returns the room for its values."""
    cdef int64_t c, ld = padded(max(n_columns, 1))
    cdef int64_t* own = matrix.arena.indices(ld)
    cdef double* values = matrix.arena.doubles(n_rows, ld)
    for c in range(ld):
        own[c] = columns[c] if c < n_columns else matrix.width
    matrix.blocks[matrix.count] = Block(n_rows, ld, rows, own, values)
    matrix.count += 1
    return values


cdef Blocks blocks_of(const double* x, int64_t n_rows, int64_t width, int64_t ld):
    cdef int64_t a, j, count, first, last = 0
    cdef int64_t[64] columns
    cdef double* values
    require(width <= 64, "a bit for each column")
    patterns = np.zeros(n_rows, dtype=np.uint64)
    cdef uint64_t[::1] pattern = patterns
    for j in range(n_rows):
        for a in range(width):
            pattern[j] |= <uint64_t> (x[j * ld + a] != 0) << a
    cdef Blocks matrix = empty(n_rows, width)
    cdef const int64_t* rows = matrix.arena.index(
        patterns.argsort(kind="stable").astype(np.int64), n_rows, n_rows, "rows"
    )
    while last < n_rows:
        first, count = last, 0
        while last < n_rows and pattern[rows[last]] == pattern[rows[first]]:
            last += 1
        for a in range(width):
            columns[count] = a
            count += pattern[rows[first]] >> a & 1
        values = add_block(matrix, last - first, rows + first, count, columns)
        for j in range(first, last):
            for a in range(count):
                values[(j - first) * padded(count) + a] = x[rows[j] * ld + columns[a]]
    return matrix


cdef Blocks products_of(Blocks matrix):
    """Each row's products of two columns a >= b, as column a (a + 1) / 2 + b."""
    cdef Blocks products = empty(matrix.count, matrix.width * (matrix.width + 1) // 2)
    cdef int64_t* columns = products.arena.indices(products.width)
    cdef int64_t a, b, j, k, count, size
    cdef const Block* block
    cdef const double* row
    cdef double* values
    products.arena.views.append(matrix)
    for k in range(matrix.count):
        block, count, size = matrix.blocks + k, 0, 0
        while count < block.ld and block.columns[count] < matrix.width:
            a = block.columns[count]
            count += 1
            for b in range(count):
                columns[size + b] = a * (a + 1) // 2 + block.columns[b]
            size += count
        values = add_block(products, block.n_rows, block.rows, size, columns)
        for j in range(block.n_rows):
            row = block.values + j * block.ld
            for a in range(count):
                for b in range(a + 1):
                    values[j * padded(size) + a * (a + 1) // 2 + b] = row[a] * row[b]
    return products
