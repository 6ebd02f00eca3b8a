"""The sums for score tests of added columns against one fit."""

import numpy as np

from libc.stdint cimport int8_t, int64_t, uint8_t, uint16_t
from libc.string cimport memcpy, memset

from .arena cimport Arena, require
from .linalg cimport add_scaled
from .problem cimport Model, Problem, Tile, new_tile, offset_in_tile, read_point, size_of, TILE
from .vector cimport CODED, CODES, GROUPS, LANES, padded, prefetch, vec
from .whiten cimport whiten, whiten_work

cdef enum:
    # The clusters that one set of tables serves.
    STRIP = 4 * GROUPS


def added_sums(Problem problem not None, point, const double[:, ::1] added not None):
    """With U the fit's whitened columns, g an added one, and s, t their cluster scores:

    U'g and the sum of s t (each width x columns); g'g, the sum of t and the sum of t^2.
    """
    cdef const Model* model = &problem.model
    require(added.shape[0] == model.matrix.n_rows, "one row of added columns for each row")
    require(added.shape[1] > 0, "an added column")
    cdef Tile tile = new_tile(model)
    cdef int64_t i, j, c, k = added.shape[1], lg = padded(k), ld = model.matrix.ld
    cdef int64_t at, n = model.matrix.width, rows = max(TILE, model.whitening.max_size)
    cdef double* g = tile.arena.doubles(rows, lg)
    cdef double* scores = tile.arena.doubles(TILE, lg)
    cdef double* work = tile.arena.doubles(whiten_work(&model.whitening, rows, lg))
    cdef double* t
    crosses, totals = np.zeros((2, ld, lg)), np.zeros((3, lg))
    cdef double[:, :, ::1] cross = crosses
    cdef double[:, ::1] total = totals
    tile.begin(model, read_point(tile.arena, model, point), 0)
    with nogil:
        while tile.advance(model.whitening.n_clusters):
            tile.whiten_all(tile.a, ld)
            tile.score_clusters()
            for j in range(tile.n_rows):
                for c in range(k):
                    g[j * lg + c] = added[tile.first_row + j, c] * tile.slope[j]
            for i in range(tile.first, tile.last):
                at, t = offset_in_tile(tile, i), scores + (i - tile.first) * lg
                whiten(&tile.model.whitening, i, g + at * lg, lg, work)
                vec.combine(size_of(model, i), tile.a + at * ld + n, ld, g + at * lg, lg, t)
                for c in range(k):
                    total[1, c] += t[c]
                    total[2, c] += t[c] * t[c]
            for j in range(tile.n_rows):
                for c in range(k):
                    total[0, c] += g[j * lg + c] * g[j * lg + c]
            vec.cross(tile.n_rows, tile.a, ld, g, lg, False, &cross[0, 0, 0])
            vec.cross(tile.last - tile.first, tile.scores, ld, scores, lg, False, &cross[1, 0, 0])
    return crosses[:, :n, :k], totals[:, :k]


cdef double mean_call(int64_t n, const int8_t* calls) noexcept nogil:
    """Of those that are not negative. Short runs add up in narrow integers, many at once."""
    cdef int64_t k, first, total = 0, present = 0
    cdef uint16_t part, count
    for first in range(0, n, 256):
        part = count = 0
        for k in range(first, min(first + 256, n)):
            part += calls[k] if calls[k] > 0 else 0
            count += calls[k] >= 0
        total, present = total + part, present + count
    return <double> total / present


def mean_calls(const int8_t[:, ::1] calls not None):
    """That mean for each row."""
    cdef int64_t c
    require(calls.shape[1] > 0, "some calls")
    result = np.empty(calls.shape[0])
    cdef double[::1] out = result
    with nogil:
        for c in range(calls.shape[0]):
            out[c] = mean_call(calls.shape[1], &calls[c, 0])
    return result


cdef class ClusterScan:
    """For candidates that have one value in each cluster, which is mostly 0, 1 or 2.

    The `loadings` of the values, and the two rows of `square_loadings`, are by cluster. Four such
    calls come to one of 81 sums, so those are tabled for all the candidates and then looked up.
    """

    cdef Arena arena
    cdef int64_t n_clusters, n_loadings, ld
    cdef double* loadings      # by cluster: those of the value, and then the two of its square

    def __cinit__(self, const double[:, :] loadings not None,
                  const double[:, ::1] square_loadings not None):
        cdef int64_t i, k, n = loadings.shape[0], width = loadings.shape[1]
        require(0 < n == square_loadings.shape[1] and square_loadings.shape[0] == 2,
                "loadings by cluster")
        self.arena, self.n_clusters, self.n_loadings = Arena(), n, width
        self.ld = (width + 2 + LANES - 1) // LANES * LANES
        self.loadings = self.arena.doubles(n + STRIP, self.ld)
        for i in range(n):
            for k in range(width):
                self.loadings[i * self.ld + k] = loadings[i, k]
            for k in range(2):
                self.loadings[i * self.ld + width + k] = square_loadings[k, i]

    cdef void add_odd_calls(self, int64_t first, int64_t count, const int8_t* calls, double fill,
                            double* out) noexcept nogil:
        cdef int64_t i, k
        cdef const double* row
        cdef double value
        for i in range(count):
            if <uint8_t> calls[i] > 2:
                value = fill if calls[i] < 0 else calls[i]
                row = self.loadings + (first + i) * self.ld
                vec.add_multiple(self.ld, value, row, out)
                for k in range(self.n_loadings, self.n_loadings + 2):
                    out[k] += (value - 1) * value * row[k]

    cdef void add_strip(self, int64_t first, int64_t n, const uint8_t* codes, double* tables,
                        double* sums) noexcept nogil:
        """`sums` has a pack for each of n candidates, for one pack of loadings after another."""
        cdef double[2 * STRIP * LANES] terms
        cdef double[LANES] doubling
        cdef const double* row
        cdef int64_t i, k, lane
        for k in range(self.ld // LANES):
            for lane in range(LANES):
                doubling[lane] = 2 if k * LANES + lane < self.n_loadings else 4
            for i in range(STRIP):
                row = self.loadings + (first + i) * self.ld + k * LANES
                for lane in range(LANES):
                    terms[2 * i * LANES + lane] = row[lane]
                    terms[(2 * i + 1) * LANES + lane] = doubling[lane] * row[lane]
            vec.look_up_calls(n, codes, terms, tables, sums + k * n * LANES)

    def sums(self, const int8_t[:, ::1] calls not None):
        """For each row of `calls`, with its mean for negative ones: the sums under the loadings,
        and those of the squares. Last comes whether any call was other than 0, 1 and 2."""
        cdef int64_t c, k, count, first = 0, n = calls.shape[0], ld = self.ld
        require(calls.shape[1] == self.n_clusters and n > 0, "calls by cluster")
        cdef Arena arena = Arena()
        cdef double* tables = arena.doubles(GROUPS * CODES, LANES)
        cdef double* sums = arena.doubles(n, ld)
        cdef uint8_t* codes = <uint8_t*> arena.allocate(n, CODED // 4)
        cdef double* fills = arena.doubles(n)
        cdef uint8_t* is_odd = <uint8_t*> arena.allocate(n, 1)
        cdef bint has_odd = False
        cdef uint8_t[CODED] own
        cdef int8_t[CODED] last
        cdef const int8_t* source
        result = np.full((n, ld), 0.0)
        cdef double[:, ::1] out = result
        memset(last, 0, sizeof(last))
        with nogil:
            while first < self.n_clusters:
                count = min(CODED, self.n_clusters - first)
                for c in range(n):
                    source = &calls[c, first]
                    for k in range(CODED // 64):
                        prefetch(source, 2 * self.n_clusters + 64 * k)
                    if count < CODED:
                        source = <const int8_t*> memcpy(last, source, count)
                    if vec.code_calls(source, own):
                        if not is_odd[c]:
                            fills[c] = mean_call(self.n_clusters, &calls[c, 0])
                        has_odd = is_odd[c] = True
                        self.add_odd_calls(first, count, source, fills[c], &out[c, 0])
                    for k in range(CODED // STRIP):
                        memcpy(codes + (k * n + c) * GROUPS, &own[k * GROUPS], GROUPS)
                for k in range((count + STRIP - 1) // STRIP):
                    self.add_strip(first + k * STRIP, n, codes + k * n * GROUPS, tables, sums)
                first += count
            for c in range(n):
                for k in range(ld // LANES):
                    add_scaled(LANES, 1, sums + (k * n + c) * LANES, &out[c, k * LANES])
        return result[:, :self.n_loadings], result[:, self.n_loadings:self.n_loadings + 2], has_odd
