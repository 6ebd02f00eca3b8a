"""The sums for score tests of added columns against one fit."""

import numpy as np

from libc.stdint cimport int8_t, int64_t
from libc.string cimport memcpy, memset

from .arena cimport Arena, require
from .linalg cimport add_scaled
from .problem cimport Model, Problem, Tile, new_tile, offset_in_tile, read_point, size_of, TILE
from .vector cimport LANES, padded, vec
from .whiten cimport whiten, whiten_work

cdef enum:
    # Calls are read in tiles of this many candidates and clusters, which stay in the cache.
    CANDIDATES = 4
    CLUSTERS = 96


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


cdef class ClusterScan:
    """For candidates that have one value in each cluster.

    The `loadings` of the values, and the two rows of `square_loadings`, are by cluster.
    """

    cdef Arena arena
    cdef int64_t n_clusters, n_loadings, ld, length
    cdef double* loadings
    cdef double* square_loadings

    def __cinit__(self, const double[:, :] loadings not None,
                  const double[:, ::1] square_loadings not None):
        cdef int64_t i, k, n = loadings.shape[0]
        require(0 < n == square_loadings.shape[1] and square_loadings.shape[0] == 2,
                "loadings by cluster")
        self.arena, self.n_clusters, self.n_loadings = Arena(), n, loadings.shape[1]
        # Whole cache lines, so that no load straddles two.
        self.ld = (self.n_loadings + LANES - 1) // LANES * LANES
        self.length = (n + CLUSTERS - 1) // CLUSTERS * CLUSTERS
        self.loadings = self.arena.doubles(self.length, self.ld)
        self.square_loadings = self.arena.doubles(2, self.length)
        for i in range(n):
            for k in range(self.n_loadings):
                self.loadings[i * self.ld + k] = loadings[i, k]
            for k in range(2):
                self.square_loadings[k * self.length + i] = square_loadings[k, i]

    def sums(self, const int8_t[:, ::1] calls not None, const double[::1] fills not None):
        """For each row of `calls`, with its fill for negative ones: the sums under the loadings,
        and those of the squares."""
        cdef int64_t b, c, k, i, count, n = calls.shape[0], ld = self.ld
        cdef Arena arena = Arena()
        cdef double* tile = arena.doubles(CANDIDATES, CLUSTERS)
        cdef double* part = arena.doubles(CANDIDATES, ld)
        cdef int8_t[CLUSTERS] last
        cdef const int8_t* source
        require(calls.shape[1] == self.n_clusters and fills.shape[0] == n, "calls by cluster")
        linear, squares = np.full((n, ld), 0.0), np.full((n, 2), 0.0)
        cdef double[:, ::1] linear_out = linear, squares_out = squares
        memset(last, 0, sizeof(last))
        with nogil:
            for b in range(self.length // CLUSTERS):
                i = b * CLUSTERS
                for k in range((n + CANDIDATES - 1) // CANDIDATES):
                    count = min(CANDIDATES, n - k * CANDIDATES)
                    for c in range(k * CANDIDATES, k * CANDIDATES + count):
                        source = &calls[c, i]
                        if i + CLUSTERS > self.n_clusters:
                            source = <const int8_t*> memcpy(last, source, self.n_clusters - i)
                        vec.read_calls(CLUSTERS, source, fills[c], self.square_loadings + i,
                                       self.length, tile + c % CANDIDATES * CLUSTERS,
                                       &squares_out[c, 0])
                    vec.multiply(count, CLUSTERS, tile, CLUSTERS, self.loadings + i * ld, ld, part)
                    add_scaled(count * ld, 1, part, &linear_out[k * CANDIDATES, 0])
        return linear[:, :self.n_loadings], squares
