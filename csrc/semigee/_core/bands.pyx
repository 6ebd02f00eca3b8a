"""A pass's sums for cubic B-splines, from only the four values that each has in a row.

Whitening would fill in their zeros. So with T a cluster's column totals, the information under an
exchangeable correlation is found as (A'A - the sum of rho T T' / (1 + (m - 1) rho)) / (1 - rho).
"""

from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from .problem cimport BY_SIZE, Bands, size_of
from .vector cimport vec
from .whiten cimport EXCHANGEABLE, INDEPENDENT, Whitening

# That difference loses a factor of about m rho / (1 - rho) in precision, which may be this large.
cdef double MOST_LOSS = 1e3


cdef inline double correlation_of(Tile tile) noexcept nogil:
    """That which the information is under. Sums by size are under none."""
    cdef bint has_one = tile.model.whitening.kind == EXCHANGEABLE and tile.point.mode != BY_SIZE
    return tile.model.whitening.rho if has_one else 0


cdef bint suits_bands(Tile tile) noexcept nogil:
    """After `begin`."""
    cdef const Whitening* w = &tile.model.whitening
    cdef double rho = correlation_of(tile)
    return tile.bands != NULL and (w.kind == INDEPENDENT or w.kind == EXCHANGEABLE) and (
        w.max_size * rho < MOST_LOSS * (1 - rho)
    )


cdef void begin_bands(Tile tile) noexcept nogil:
    cdef int64_t ld = tile.model.matrix.ld
    memset(tile.bands.linear, 0, ld * ld * sizeof(double))
    memset(tile.bands.mixed, 0, tile.banded.width * ld * sizeof(double))
    memset(tile.bands.own, 0, tile.banded.width * 16 * sizeof(double))


cdef void combine_clusters(Tile tile, const double* weights, bint are_equal) noexcept nogil:
    """Fills `scores` with each cluster's weighted sum of its rows, with any bands in place."""
    cdef const Bands* bands = tile.bands
    cdef const int64_t* starts = tile.model.whitening.starts + tile.first
    cdef int64_t c, i, k, n = tile.last - tile.first, stride = not are_equal
    cdef int64_t width = tile.model.matrix.width, narrow = tile.model.matrix.ld
    vec.combine_runs(n, starts, weights, stride, tile.a, narrow,
                     tile.scores if tile.banded == NULL else bands.narrow)
    if tile.banded == NULL:
        return
    cdef int64_t ld = tile.banded.ld
    memset(tile.scores, 0, n * ld * sizeof(double))
    for i in range(n):
        for c in range(width):
            tile.scores[i * ld + c] = bands.narrow[i * narrow + c]
        tile.scores[i * ld + tile.banded.width] = bands.narrow[i * narrow + width]
    for k in range(tile.banded.n_curves):
        vec.band_runs(n, starts, weights, stride, bands.values + 4 * k * bands.rows,
                      bands.places + k * bands.rows, tile.scores, ld)


cdef void add_banded_products(Tile tile, double* out) noexcept nogil:
    """Adds the tile's information, partly to `out` and partly to what `finish_bands` puts there."""
    cdef const Bands* bands = tile.bands
    cdef int64_t i, k, n = tile.n_rows, narrow = tile.model.matrix.ld, ld = tile.banded.ld
    cdef double one = 1, rho = correlation_of(tile)
    cdef const double* band
    cdef const int64_t* places
    vec.cross(n, tile.a, narrow, tile.a, narrow, True, bands.linear)
    for k in range(tile.banded.n_curves):
        band, places = bands.values + 4 * k * bands.rows, bands.places + k * bands.rows
        vec.band_cross(n, band, places, narrow, tile.a, narrow, NULL, bands.mixed, narrow)
        vec.band_cross(n, band, places, 16, band, 4, NULL, bands.own, 4)
        for i in range(k + 1, tile.banded.n_curves):
            vec.band_cross(n, band, places, ld, bands.values + 4 * i * bands.rows, 4,
                           bands.places + i * bands.rows, out, ld)
    if rho == 0:
        return
    n = tile.last - tile.first
    combine_clusters(tile, &one, True)
    for i in range(n):
        tile.work[i] = -rho / (1 + (size_of(&tile.model, tile.first + i) - 1) * rho)
    memcpy(bands.scaled, tile.scores, n * ld * sizeof(double))
    vec.scale_rows(n, tile.work, bands.scaled, ld)
    vec.cross(n, tile.scores, ld, bands.scaled, ld, True, out)


cdef void finish_bands(Tile tile, double* out) noexcept nogil:
    cdef const Bands* bands = tile.bands
    cdef int64_t a, b, c, n = tile.model.matrix.width, narrow = tile.model.matrix.ld
    cdef int64_t width = tile.banded.width, ld = tile.banded.ld
    cdef double within = 1 / (1 - correlation_of(tile))
    for a in range(n + 1):
        for b in range(a, n + 1):
            out[(a if a < n else width) * ld + (b if b < n else width)] += bands.linear[
                a * narrow + b
            ]
    for c in range(n, width):
        for a in range(n):
            out[a * ld + c] += bands.mixed[c * narrow + a]
        out[c * ld + width] += bands.mixed[c * narrow + n]
        for a in range(4 if c + 4 <= width else 0):
            for b in range(a, 4):
                out[(c + a) * ld + c + b] += bands.own[16 * c + 4 * a + b]
    for c in range((width + 1) * ld if within != 1 else 0):
        out[c] *= within
