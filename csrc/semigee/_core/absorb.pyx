"""Weighted least squares on the levels of some factors, without their indicator columns.

The levels of all the factors are numbered together. `codes` has a row for each factor.
"""

import numpy as np

from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from .arena cimport Arena, allow_interrupt, require
from .columns cimport Columns, Matrix, write_rows
from .linalg cimport add_scaled, mirror
from .vector cimport vec

# Columns are solved this many at a time, so that one reading of the codes serves them all.
cdef enum:
    LANES = 4

cdef enum:
    BLOCK = 128

SOLVED_TOGETHER = LANES


cdef int check_codes(const int64_t[:, ::1] codes, int64_t n_rows, int64_t n_levels) except -1:
    cdef int64_t f, j
    cdef bint is_inside = True
    require(codes.shape[1] == n_rows, "one code for each row")
    with nogil:
        for f in range(codes.shape[0]):
            for j in range(n_rows):
                is_inside &= 0 <= codes[f, j] < n_levels
    require(is_inside, "codes among the levels")
    return 0


def level_sums(Columns columns not None, const int64_t[:, ::1] codes not None,
               const double[::1] weights not None, const double[::1] scores not None,
               int64_t n_levels):
    """For each level the sums of its rows' weighted columns, and then of their scores; and the
    weighted cross-products of the columns."""
    cdef const Matrix* m = &columns.matrix
    cdef Arena arena = Arena()
    cdef int64_t f, j, n, first = 0, ld = m.ld
    cdef double* plain = arena.doubles(2 * BLOCK, ld)
    cdef double* weighted = plain + BLOCK * ld
    cdef double spent = 0
    check_codes(codes, m.n_rows, n_levels)
    require(weights.shape[0] == scores.shape[0] == m.n_rows, "one weight for each row")
    by_level, products = np.zeros((n_levels, ld)), np.zeros((ld, ld))
    cdef double[:, ::1] sums = by_level, gram = products
    with nogil:
        while first < m.n_rows:
            n = min(BLOCK, m.n_rows - first)
            allow_interrupt(&spent, 0.1 * n * ld * ld)
            write_rows(m, first, n, plain)
            memcpy(weighted, plain, n * ld * sizeof(double))
            vec.scale_rows(n, &weights[first], weighted, ld)
            vec.cross(n, plain, ld, weighted, ld, True, &gram[0, 0])
            for j in range(n):
                weighted[j * ld + m.width] = scores[first + j]
            for f in range(codes.shape[0]):
                for j in range(n):
                    add_scaled(ld, 1, weighted + j * ld, &sums[codes[f, first + j], 0])
            first += n
        mirror(m.width, &gram[0, 0], ld)
    return by_level[:, :m.width + 1], products[:m.width, :m.width]


cdef void spread(const int64_t[:, ::1] codes, const double[::1] weights,
                 const double[::1] shares, int64_t n_first, double* effects) noexcept nogil:
    """Sets the first factor's effects to those that best cancel the other factors'."""
    cdef int64_t f, j, c
    cdef double[LANES] moved
    memset(effects, 0, n_first * LANES * sizeof(double))
    for f in range(1, codes.shape[0]):
        for j in range(codes.shape[1]):
            memcpy(moved, effects + codes[f, j] * LANES, sizeof(moved))
            add_scaled(LANES, -weights[j], moved, effects + codes[0, j] * LANES)
    for j in range(n_first):
        for c in range(LANES):
            effects[j * LANES + c] *= shares[j]


cdef void gather(const int64_t[:, ::1] codes, const double[::1] weights, int64_t n_levels,
                 const double* effects, double* sums) noexcept nogil:
    """The weighted sums of the fitted values, for the levels of all factors but the first."""
    cdef int64_t f, j
    cdef double[LANES] fitted
    memset(sums, 0, n_levels * LANES * sizeof(double))
    for j in range(codes.shape[1]):
        memcpy(fitted, effects + codes[0, j] * LANES, sizeof(fitted))
        for f in range(1, codes.shape[0]):
            add_scaled(LANES, 1, effects + codes[f, j] * LANES, fitted)
        for f in range(1, codes.shape[0]):
            add_scaled(LANES, weights[j], fitted, sums + codes[f, j] * LANES)


def solve_levels(const int64_t[:, ::1] codes not None, const double[::1] weights not None,
                 const double[::1] shares not None, int64_t n_first,
                 const double[:, ::1] sums not None, const double[::1] goals not None,
                 int64_t max_iter):
    """The effects whose fitted values have these weighted sums, and whether they were reached.

    `shares` is one over each level's total weight. The first factor, which has the first `n_first`
    levels, is eliminated exactly. The others are found by conjugate gradients, until each
    column's remaining sum of squares is below its goal.
    """
    cdef int64_t j, c, n_levels = shares.shape[0], n_iter = 0
    cdef double[LANES] left, curvature, length, following
    cdef double spent = 0
    cdef bint is_done = False
    check_codes(codes, weights.shape[0], n_levels)
    require(codes.shape[0] > 0 and 0 <= n_first <= n_levels, "a first factor")
    require(sums.shape[0] == n_levels > 0, "sums for each level")
    require(sums.shape[1] == goals.shape[0] == LANES, "four columns")
    result = np.zeros((n_levels, LANES))
    cdef double[:, ::1] effects = result
    cdef double[:, :, ::1] work = np.zeros((3, n_levels, LANES))
    cdef double[:, ::1] residual = work[0], direction = work[1], image = work[2]
    with nogil:
        for j in range(n_first):
            for c in range(LANES):
                effects[j, c] = shares[j] * sums[j, c]
        gather(codes, weights, n_levels, &effects[0, 0], &image[0, 0])
        for c in range(LANES):
            left[c] = 0
            for j in range(n_first, n_levels):
                residual[j, c] = sums[j, c] - image[j, c]
                direction[j, c] = shares[j] * residual[j, c]
                left[c] += residual[j, c] * direction[j, c]
        while True:
            is_done = True
            for c in range(LANES):
                is_done &= not left[c] > goals[c]
            if is_done or n_iter == max_iter:
                break
            n_iter += 1
            allow_interrupt(&spent, 8.0 * LANES * codes.shape[0] * codes.shape[1])
            spread(codes, weights, shares, n_first, &direction[0, 0])
            gather(codes, weights, n_levels, &direction[0, 0], &image[0, 0])
            for c in range(LANES):
                curvature[c] = following[c] = 0
            for j in range(n_first, n_levels):
                for c in range(LANES):
                    curvature[c] += direction[j, c] * image[j, c]
            # A column that has arrived stays, whatever the others still need.
            for c in range(LANES):
                length[c] = left[c] / curvature[c] if left[c] > goals[c] and curvature[c] > 0 else 0
            for j in range(n_levels):
                for c in range(LANES):
                    effects[j, c] += length[c] * direction[j, c]
            for j in range(n_first, n_levels):
                for c in range(LANES):
                    residual[j, c] -= length[c] * image[j, c]
                    following[c] += shares[j] * residual[j, c] * residual[j, c]
            for c in range(LANES):
                length[c] = following[c] / left[c] if length[c] else 0
                left[c] = following[c]
            for j in range(n_first, n_levels):
                for c in range(LANES):
                    direction[j, c] = shares[j] * residual[j, c] + length[c] * direction[j, c]
    return result, is_done


cdef inline int64_t root_of(int64_t* parents, int64_t level) noexcept nogil:
    while parents[level] != level:
        parents[level] = parents[parents[level]]
        level = parents[level]
    return level


def count_joins(const int64_t[:, ::1] codes not None, int64_t n_levels):
    """The levels of two factors that occur, less the connected sets that the rows make of them."""
    cdef int64_t j, one, other, joins = 0
    require(codes.shape[0] == 2 and n_levels > 0, "two factors")
    check_codes(codes, codes.shape[1], n_levels)
    cdef int64_t[::1] parents = np.arange(n_levels, dtype=np.int64)
    with nogil:
        for j in range(codes.shape[1]):
            one = root_of(&parents[0], codes[0, j])
            other = root_of(&parents[0], codes[1, j])
            parents[other] = one
            joins += one != other
    return joins
