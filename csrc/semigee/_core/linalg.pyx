"""Small dense algebra on row-major matrices.

Tiny LAPACK calls cost more than their arithmetic and contend across threads, so small
matrices are factored here and larger ones by LAPACK.
"""

import numpy as np

from libc.math cimport INFINITY, fabs
from libc.string cimport memcpy
from scipy.linalg.cython_lapack cimport dpotrf, dpotri

from .arena cimport Arena, require
from .vector cimport SMALL, vec

LAPACK_FROM = SMALL + 1


cdef bint cholesky(int64_t n, double* a, int64_t ld, double tolerance,
                   double* work) noexcept nogil:
    """Overwrites the upper triangle with U, where a = U'U. `work` holds n doubles.

    Fails when a pivot falls to `tolerance` times its diagonal entry, which does not depend on
    the scale of any column.
    """
    cdef int64_t k
    cdef lapack_int size = n, lead = ld, info = 0
    for k in range(n):
        work[k] = tolerance * a[k * ld + k]
    if n > SMALL:
        dpotrf("L", &size, a, &lead, &info)
        for k in range(n):
            if info or not a[k * ld + k] * a[k * ld + k] > work[k]:
                return False
        return True
    return vec.cholesky(n, a, ld, work)


cdef bint eliminate(int64_t n, double* a, int64_t ld, double tolerance,
                    double* work) noexcept nogil:
    """Overwrites a = L U with its factors. It is nearly positive definite, so needs no pivoting."""
    cdef int64_t i, k
    for k in range(n):
        work[k] = tolerance * fabs(a[k * ld + k])
    for k in range(n):
        if not fabs(a[k * ld + k]) > work[k]:
            return False
        for i in range(k + 1, n):
            a[i * ld + k] /= a[k * ld + k]
            add_scaled(n - k - 1, -a[i * ld + k], a + k * ld + k + 1, a + i * ld + k + 1)
    return True


cdef void divide(int64_t n, const double* factors, int64_t ld, bint transposed,
                 double* x) noexcept nogil:
    """x = inverse(a) x, or inverse(a') x, from `eliminate`."""
    cdef int64_t k
    if transposed:
        solve_lower(n, factors, ld, x)
        for k in range(n - 1, 0, -1):
            add_scaled(k, -x[k], factors + k * ld, x)
        return
    for k in range(1, n):
        x[k] -= dot(k, factors + k * ld, x)
    solve_upper(n, factors, ld, x)


cdef void solve_lower(int64_t n, const double* factor, int64_t ld, double* x) noexcept nogil:
    """x = inverse(U') x"""
    cdef int64_t k
    for k in range(n):
        x[k] *= 1 / factor[k * ld + k]
        add_scaled(n - k - 1, -x[k], factor + k * ld + k + 1, x + k + 1)


cdef void solve_upper(int64_t n, const double* factor, int64_t ld, double* x) noexcept nogil:
    """x = inverse(U) x"""
    cdef int64_t k
    for k in range(n - 1, -1, -1):
        x[k] -= dot(n - k - 1, factor + k * ld + k + 1, x + k + 1)
        x[k] *= 1 / factor[k * ld + k]


cdef bint invert(int64_t n, double* a, double* inverse_out) noexcept nogil:
    """Gauss-Jordan inverse with row pivoting, for small unsymmetric matrices. Destroys a."""
    cdef int64_t i, j, k, best
    cdef double factor
    for i in range(n):
        for j in range(n):
            inverse_out[i * n + j] = i == j
    for k in range(n):
        best = k
        for i in range(k + 1, n):
            if fabs(a[i * n + k]) > fabs(a[best * n + k]):
                best = i
        if not fabs(a[best * n + k]) > 0:
            return False
        factor = 1 / a[best * n + k]
        for j in range(n):
            swap_scaled(a + best * n + j, a + k * n + j, factor)
            swap_scaled(inverse_out + best * n + j, inverse_out + k * n + j, factor)
        for i in range(n):
            if i != k:
                factor = -a[i * n + k]
                add_scaled(n, factor, a + k * n, a + i * n)
                add_scaled(n, factor, inverse_out + k * n, inverse_out + i * n)
    return True


cdef inline void swap_scaled(double* pivot, double* place, double factor) noexcept nogil:
    cdef double value = pivot[0] * factor
    pivot[0] = place[0]
    place[0] = value


cdef void mirror(int64_t n, double* a, int64_t ld) noexcept nogil:
    """Copies the upper triangle onto the lower."""
    cdef int64_t i, j
    for i in range(n):
        for j in range(i):
            a[i * ld + j] = a[j * ld + i]


cdef double quadratic(int64_t n, const double* a, int64_t ld, const double* x) noexcept nogil:
    """x'ax, from the upper triangle."""
    cdef int64_t i
    cdef double total = 0
    for i in range(n):
        total += x[i] * (a[i * ld + i] * x[i] + 2 * dot(n - i - 1, a + i * ld + i + 1, x + i + 1))
    return total


def sum_of_squares(const double[::1] x not None):
    cdef int64_t n = x.shape[0], rest = n % 4
    cdef double total = 0
    with nogil:
        if n > rest:
            vec.dots(1, &x[rest], n - rest, &x[rest], &total)
        total += dot(rest, &x[0], &x[0]) if rest else 0
    return total


def smallest_pivot(const double[:, :] a not None, const double[:] sizes not None):
    """The least share of `sizes` that a column of `a` has to itself; 0 if `a` is singular."""
    cdef int64_t k, n = sizes.shape[0]
    cdef Arena arena = Arena()
    cdef double* factor = factor_of(arena, a, n)
    cdef double least = INFINITY
    if factor == NULL:
        return 0.0
    for k in range(n):
        least = min(least, factor[k * n + k] * factor[k * n + k] / sizes[k])
    return least


def inverse(const double[:, :] a not None):
    """Of a positive definite matrix; NaN if it is not one."""
    cdef int64_t k, n = a.shape[0]
    cdef Arena arena = Arena()
    cdef double* factor = factor_of(arena, a, n)
    cdef lapack_int size = n, info = 0
    result = np.zeros((n, n)) if factor != NULL else np.full((n, n), np.nan)
    cdef double[:, ::1] out = result
    if factor == NULL or n == 0:
        return result
    with nogil:
        if n > SMALL:
            dpotri("L", &size, factor, &size, &info)
            memcpy(&out[0, 0], factor, n * n * sizeof(double))
        else:
            for k in range(n):
                out[k, k] = 1
                solve_lower(n - k, factor + k * n + k, n, &out[k, k])
                solve_upper(n - k, factor + k * n + k, n, &out[k, k])
        mirror(n, &out[0, 0], n)
    return result


cdef double* factor_of(Arena arena, const double[:, :] a, int64_t n) except? NULL:
    cdef int64_t i, j
    require(a.shape[0] == a.shape[1] == n < 1 << 15, "a square matrix")
    cdef double* factor = arena.doubles(n + 1, n)
    with nogil:
        for i in range(n):
            for j in range(i, n):
                factor[i * n + j] = a[i, j]
        return factor if cholesky(n, factor, n, 0, factor + n * n) else NULL
