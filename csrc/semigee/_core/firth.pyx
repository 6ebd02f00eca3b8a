"""Firth's term of the equations: half the gradient of log|B|, at a fixed correlation R.

With D = diag(s) X, where s is the slope of the mean over its sd, B = D' inverse(R) D. The term is
X' (h s' / s), for h the diagonal of D inverse(B) D' inverse(R) (Mondol and Rahman, Bias-reduced and
separation-proof GEE with small or sparse longitudinal binary data). With weights W on one side,
B = D' inverse(R) W D, and h is the mean of the two diagonals that its two factors D give.
"""

from libc.stdint cimport int64_t
from libc.string cimport memcpy

from .family cimport slope_growth, variance_growth
from .linalg cimport dot
from .problem cimport coefficients_of, offset_in_tile
from .vector cimport vec
from .whiten cimport whiten_transposed


cdef void solve_correlation(Tile tile, double* a) noexcept nogil:
    """Multiplies a matrix with the tile's rows by inverse(R)."""
    cdef int64_t i, ld = tile.model.matrix.ld
    tile.whiten_all(a, ld)
    for i in range(tile.first, tile.last):
        whiten_transposed(&tile.model.whitening, i, a + offset_in_tile(tile, i) * ld, ld, tile.work)


cdef void add_firth_term(Tile tile, double* information_out) noexcept nogil:
    """Adds it to the score. The tile is not yet whitened."""
    cdef int64_t j, n = tile.model.matrix.width, ld = tile.model.matrix.ld, m = tile.n_rows
    cdef const double* bread = coefficients_of(tile.point) + ld
    cdef const double* weights = NULL
    cdef double* solved = tile.right
    cdef double* unweighted = solved + m * ld
    cdef double* row = unweighted + m * ld
    cdef double growth, leverage
    memcpy(solved, tile.a, m * ld * sizeof(double))
    if tile.model.weighting:
        weights = tile.model.sampling + tile.first_row
        memcpy(unweighted, tile.a, m * ld * sizeof(double))
        solve_correlation(tile, unweighted)
        vec.scale_rows(m, weights, solved, ld)
    solve_correlation(tile, solved)
    for j in range(m):
        vec.combine(n, tile.a + j * ld, 1, bread, ld, row)
        leverage = dot(n, row, solved + j * ld)
        if tile.model.weighting:
            vec.combine(n, unweighted + j * ld, 1, bread, ld, row)
            leverage = 0.5 * (leverage + weights[j] * dot(n, row, tile.a + j * ld))
        growth = slope_growth(tile.model.family.link, tile.eta[j], tile.mean[j]) - (
            0.5 * variance_growth(&tile.model.family, tile.mean[j])
            * tile.slope[j] / tile.precision[j]
        )
        # The row of `solved` is no longer needed, so it holds the factor of its own row.
        solved[j * ld] = growth * leverage / tile.slope[j] if tile.slope[j] else 0
    vec.combine(m, solved, ld, tile.a, ld, row)
    for j in range(n):
        information_out[j * ld + n] += row[j]
