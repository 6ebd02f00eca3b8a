"""Arithmetic on knot vectors: quantiles to place them at, their spacing, and their penalty."""

import numpy as np

from libc.math cimport INFINITY, fabs, nextafter, pow

from .arena cimport Arena, require

# A gap shorter than this share of its knot interval leaves a curve no room to swing.
cdef double SHORT = 0.25
# A knot interval is a sliver if it is below this share of the longer ones, and of a neighbour.
cdef double THIN = 0.1
SHORT_GAP, SLIVER = SHORT, THIN


cdef int64_t first_above(int64_t n, const double* values, double floor) noexcept nogil:
    """The place of the first of these sorted values that is above the floor; n if none is."""
    cdef int64_t middle, low = 0
    while low < n:
        middle = (low + n) // 2
        if values[middle] > floor:
            n = middle
        else:
            low = middle + 1
    return low


cdef double value_at(int64_t n, const double* values, const double* ranks,
                     int64_t rank) noexcept nogil:
    return values[rank if ranks == NULL else first_above(n - 1, ranks, rank)]


cdef void write_quantiles(int64_t n, const double* values, const double* ranks, int64_t count,
                          double* out) noexcept nogil:
    cdef int64_t j, below
    cdef int64_t last = (n if ranks == NULL else <int64_t> ranks[n - 1]) - 1
    cdef double low
    for j in range(1, count + 1):
        below = j * last // (count + 1)
        low = value_at(n, values, ranks, below)
        out[j - 1] = low + <double> (j * last % (count + 1)) / (count + 1) * (
            value_at(n, values, ranks, min(below + 1, last)) - low
        )


def quantiles(const double[::1] values not None, ranks, int64_t count):
    """NumPy's default quantiles at j / (count + 1), of sorted values. Any `ranks` count the rows
    up to each of them."""
    cdef Arena arena = Arena()
    require(values.shape[0] > 0 and count >= 0, "some values")
    cdef double* out = arena.doubles(count)
    write_quantiles(len(values), &values[0], arena.vector(ranks, len(values), "ranks"), count, out)
    return [out[j] for j in range(count)]


cdef int64_t first_without_value(int64_t n_knots, const double* knots, int degree, int64_t n_values,
                                 const double* values) noexcept nogil:
    cdef int64_t b, low, n = n_knots - degree - 1
    cdef double floor, taken = -INFINITY
    for b in range(n):
        floor = knots[b]
        if knots[b + degree] == floor:
            floor = nextafter(floor, -INFINITY)
        low = first_above(n_values, values, max(floor, taken))
        if low == n_values or (b < n - 1 and values[low] >= knots[b + degree + 1]):
            return b
        taken = values[low]
    return -1


def first_unsupported(const double[::1] knots not None, int degree,
                      const double[::1] values not None):
    """The first basis function left without a value of its own, or -1 if the basis has full rank.

    This is the condition of Schoenberg and Whitney, on sorted values.
    """
    require(0 <= degree < len(knots), "knots for this degree")
    cdef const double* own = &values[0] if len(values) else <const double*> NULL
    return first_without_value(len(knots), &knots[0], degree, len(values), own)


def are_well_filled(const double[::1] knots not None, int degree,
                    const double[::1] values not None):
    """Whether no interval is thin beside a neighbour, and every gap in the sorted values is short.
    """
    cdef int64_t j, k = degree, last = knots.shape[0] - degree - 2
    cdef double length
    require(0 <= degree <= last, "degree + 1 knots at each end")
    for j in range(degree, last):
        length = knots[j + 2] - knots[j + 1]
        if not THIN * length <= knots[j + 1] - knots[j] <= length / THIN:
            return False
    for j in range(1, values.shape[0]):
        while k < last and knots[k + 1] < (values[j] + values[j - 1]) / 2:
            k += 1
        if values[j] - values[j - 1] > SHORT * (knots[k + 1] - knots[k]):
            return False
    return True


cdef double* difference_bands(Arena arena, const double[::1] knots, int degree,
                              int order) except NULL:
    """Row i has the order + 1 weights of the coefficients from i on."""
    cdef int64_t i, j, k, n = knots.shape[0] - degree - 1, size = order + 1
    require(0 <= degree < n and 0 <= order <= degree + 1, "a spline that has this derivative")
    cdef double* bands = arena.doubles(n, size)
    cdef double span, factor, spacing = (knots[n + degree] - knots[0]) / (n - degree)
    for i in range(n):
        bands[i * size] = 1
    for k in range(1, order + 1):
        for i in range(n - k):
            span = (knots[degree + 1 + i] - knots[k + i]) / spacing
            # A span is empty where repeated knots allow a jump, and that jump counts in full.
            factor = max(degree + 1 - k, 1) / (span if span > 0 else 1)
            for j in range(k + 1):
                bands[i * size + j] = factor * (
                    (bands[(i + 1) * size + j - 1] if j else 0) - bands[i * size + j]
                )
    return bands


def differences(const double[::1] knots not None, int degree, int order):
    """Maps B-spline coefficients to those of the `order`-th derivative, in units of the mean knot
    spacing.

    On evenly spaced knots these are plain differences away from the ends. Whatever the knots,
    exactly the polynomials of lower degree are mapped to zero.
    """
    cdef Arena arena = Arena()
    cdef const double* bands = difference_bands(arena, knots, degree, order)
    cdef int64_t i, j, n = knots.shape[0] - degree - 1
    result = np.zeros((n - order, n))
    cdef double[:, ::1] out = result
    for i in range(n - order):
        for j in range(order + 1):
            out[i, i + j] = bands[i * (order + 1) + j]
    return result


def roughness(const double[::1] knots not None, int degree, int order, bint drop_first,
              double power):
    """The matrix of the sum of those squared, each over this `power` of half its largest weight."""
    cdef Arena arena = Arena()
    cdef const double* band = difference_bands(arena, knots, degree, order)
    cdef int64_t i, a, b, n = knots.shape[0] - degree - 1
    cdef double largest, weight
    result = np.zeros((n - drop_first, n - drop_first))
    cdef double[:, ::1] out = result
    for i in range(n - order):
        largest = 0
        for a in range(order + 1):
            largest = max(largest, fabs(band[a]))
        weight = pow(largest / 2, -2 * power)
        for a in range(drop_first and i == 0, order + 1):
            for b in range(drop_first and i == 0, order + 1):
                out[i + a - drop_first, i + b - drop_first] += band[a] * band[b] * weight
        band += order + 1
    return result
