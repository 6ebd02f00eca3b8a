"""Tail probabilities of scores, from the empirical distribution of the residuals.

A score is sum(a z), with known weights a and residuals z of variance 1. Its cumulant generating
function is sum(K(a t)), with K that of the residuals, and the saddlepoint approximation of
Barndorff-Nielsen gives its tails (Bi and others, A fast and accurate method for genome-wide
time-to-event data analysis and its application to UK Biobank).

K is a table of K(t) / t^2, K'(t) / t and K''(t), at evenly spaced t / (2 + |t|) from -1 to 1.
"""

import numpy as np

from libc.math cimport NAN, erfc, fabs, log, sqrt
from libc.stdint cimport int8_t, int64_t, uint8_t
from libc.string cimport memcpy, memset

from .arena cimport Arena, check_starts, require
from .vector cimport LANES, padded, vec

cdef enum:
    # Weights are gathered into this many bins, each of which keeps its sum of squares.
    BINS = 32
    MOST_STEPS = 40
    # Columns that are formed together, and the rows of them that are held at once.
    PACKS = 3
    TILE = 64

ctypedef fused Value:
    int8_t
    double

# In place of a p-value: the column has to be given row by row.
NEEDS_ROWS = -1.0

# A score counts as one of whole clusters if they have this share of its variance.
cdef double BY_CLUSTER = 0.7
# The sandwich takes over from the pooled variance as they differ by more than this many sd.
cdef double UNEVEN = 3
# A sandwich that is smaller than the pooled variance must be known to within this share.
cdef double WELL_KNOWN = 0.15

cdef struct Bin:
    double count, weight

cdef struct Sums:
    # Over the clusters. With s a cluster's score, q its sum of squares and v the variance of s:
    double[LANES] score, length            # of s and q
    double[LANES] between, pooled, fourth  # of the part of v along the cluster's ones, v and v^2
    double[LANES] scores_squared, crossed, lengths_squared


cdef struct Within:
    # What a column has within the clusters, where each of those is given as one row: its squares,
    # its part of the score, and the root of the sum of the squares of the clusters' parts of that.
    double squares, score, spread
    double sandwich  # the sum of the squares of the clusters' whole scores


cdef void gather(int64_t n, const double* a, Bin* bins_out) noexcept nogil:
    """Bins the weights in each lane of these packs, and scales them to a sum of squares of 1."""
    cdef int64_t b, c
    cdef double total, value
    cdef Bin* bins
    memset(bins_out, 0, LANES * BINS * sizeof(Bin))
    vec.bin_packs(n, a, BINS, <double*> bins_out)
    for c in range(LANES):
        bins, total = bins_out + c * BINS, 0
        for b in range(BINS):
            total += bins[b].weight
        for b in range(BINS):
            value = sqrt(bins[b].weight / (total * max(bins[b].count, 1.0)))
            bins[b].weight = value if b >= BINS // 2 else -value


cdef void cumulants(const Bin* bins, const double* table, int64_t size, double t,
                    double* out) noexcept nogil:
    """The score's K, K' and K'' at t."""
    cdef int64_t b, j, at
    cdef double x, place, squares
    out[0] = out[1] = out[2] = 0
    for b in range(BINS):
        if bins[b].count:
            x, squares = bins[b].weight * t, bins[b].count * bins[b].weight * bins[b].weight
            place = (x / (2 + fabs(x)) + 1) * 0.5 * (size - 1)
            at = min(max(<int64_t> place, 0), size - 2)
            place -= at
            for j in range(3):
                out[j] += squares * (
                    (1 - place) * table[3 * at + j] + place * table[3 * at + 3 + j]
                )
    out[0] *= t * t
    out[1] *= t


cdef double beyond(const Bin* bins, const double* table, int64_t size,
                   double score) noexcept nogil:
    """The chance of a score further out on its own side."""
    cdef double[3] k
    cdef double sign = 1 if score > 0 else -1, low = 0, high = 500, t = fabs(score), gap, root
    for _ in range(MOST_STEPS):
        cumulants(bins, table, size, sign * t, k)
        gap = fabs(score) - sign * k[1]
        if fabs(gap) < 1e-4 or high - low < 1e-3 * t:
            break
        low, high = (t, high) if gap > 0 else (low, t)
        gap = t + gap / k[2]
        t = gap if low < gap < high else 0.5 * (low + high)
    root = sqrt(2 * max(t * fabs(score) - k[0], 1e-12))
    if root > 0.1:
        # At the end of the residuals' range K'' vanishes, and Chernoff's bound takes over.
        root += log(max(t * sqrt(max(k[2], 0.0)), 0.4) / root) / root
    return 0.5 * erfc(root * sqrt(0.5))


cdef double variance_factor(double ratio, double sd) noexcept nogil:
    """Shrinks the sandwich over the pooled variance towards 1, given its standard error."""
    cdef double excess = ratio - 1
    if fabs(excess) <= UNEVEN * sd or (excess < 0 and sd > WELL_KNOWN):
        return 1
    return 1 + excess - UNEVEN * UNEVEN * sd * sd / excess


cdef double add_within(Sums* s, int64_t c, const Within* own, double variance) noexcept nogil:
    """Completes one lane's sums. Those that cannot be completed leave the sandwich uncertain, by at
    most the number returned (Cauchy and Schwarz)."""
    s.length[c] += own.squares
    s.score[c] += own.score
    s.pooled[c] += variance * own.squares
    s.scores_squared[c] = own.sandwich
    cdef double estimate = fabs(s.score[c] / s.length[c]), lengths = sqrt(s.lengths_squared[c])
    return estimate * (2 * (own.spread * lengths + sqrt(own.sandwich) * own.squares)
                       + estimate * own.squares * (2 * lengths + own.squares))


cdef void read_packs(int64_t n, int64_t count, const Value* values, const double* fills,
                     const double* lengths, double* out) noexcept nogil:
    """`count` rows of n values, each in a lane and times the lengths. Other lanes repeat one."""
    cdef double[LANES][256] meanings  # of each byte
    cdef const Value* rows[LANES]
    cdef int64_t c, i
    for c in range(LANES):
        rows[c] = values + min(c, count - 1) * n
        for i in range(256 if Value is int8_t else 0):
            meanings[c][i] = i if i < 128 else fills[min(c, count - 1)]
    for i in range(n):
        for c in range(LANES):
            out[i * LANES + c] = lengths[i] * (
                meanings[c][<uint8_t> <int64_t> rows[c][i]] if sizeof(Value) == 1 else rows[c][i]
            )


cdef class Saddlepoints:
    """Two-sided p-values for whitened columns, from which the fit's own have been taken out.

    `direction` has length 1 in each cluster, along its whitened ones. There the residuals have the
    sd `cluster_sd`, and otherwise the variance `within`. `tables` and `kurtosis` are those of the
    clusters' standardized residuals, and then of the rows'. A column of zeros gets NaN.
    """

    cdef Arena arena
    cdef int64_t n_clusters, n_rows, max_size, table_size
    cdef const int64_t* starts
    cdef const double* direction
    cdef const double* residuals
    cdef const double* cluster_sd
    cdef const double* tables
    cdef const double* kurtosis
    cdef double within

    def __cinit__(self, const int64_t[::1] starts not None, direction not None, residuals not None,
                  cluster_sd not None, double within, tables not None, kurtosis not None):
        cdef Arena arena = Arena()
        self.arena, self.max_size, self.within = arena, check_starts(starts), within
        arena.views.append(starts)
        self.starts, self.n_clusters = &starts[0], starts.shape[0] - 1
        self.n_rows, self.table_size = starts[self.n_clusters], tables.shape[1]
        require(self.n_clusters > 0 and self.table_size > 1, "clusters, and two tables")
        self.direction = arena.vector(direction, self.n_rows, "direction")
        self.residuals = arena.vector(residuals, self.n_rows, "residuals")
        self.cluster_sd = arena.vector(cluster_sd, self.n_clusters, "cluster_sd")
        self.tables = arena.vector(tables.ravel(), 6 * self.table_size, "tables")
        self.kurtosis = arena.vector(kurtosis, 2, "kurtosis")

    cdef void finish(self, Sums* s, const double* weights, const double* rows,
                     const Within* within, double* out) noexcept nogil:
        """For one pack, given by cluster and, unless `rows` is NULL, by row. Unless `within`
        is NULL, each cluster was given as one row."""
        cdef int64_t c
        cdef double score, variance, estimate, factor, sd, doubt
        cdef bint by_row
        cdef Bin[2][LANES * BINS] bins
        cdef bint[2] has_bins = [False, False]
        cdef const double* table
        for c in range(LANES):
            doubt = add_within(s, c, within + c, self.within) if within != NULL else 0
            by_row, estimate = s.between[c] < BY_CLUSTER * s.pooled[c], s.score[c] / s.length[c]
            if not s.length[c] > 0 or (by_row and rows == NULL):
                out[c] = -1 if s.length[c] > 0 else NAN
                continue
            # The sandwich is taken one step on, so that a true effect does not inflate it.
            variance = s.scores_squared[c] - estimate * (
                2 * s.crossed[c] - estimate * s.lengths_squared[c]
            )
            sd = sqrt(s.fourth[c] * max(self.kurtosis[by_row] - 1, 2.0)) / s.pooled[c]
            if within != NULL and not (
                fabs(variance - s.pooled[c]) + doubt <= UNEVEN * sd * s.pooled[c]
            ):
                out[c] = -1
                continue
            factor = variance_factor(variance / s.pooled[c], sd)
            if not has_bins[by_row]:
                gather(self.n_rows if by_row else self.n_clusters, rows if by_row else weights,
                       bins[by_row])
            has_bins[by_row] = True
            score = s.score[c] / sqrt(s.pooled[c] * factor)
            table = self.tables + by_row * 3 * self.table_size
            out[c] = min(beyond(&bins[by_row][c * BINS], table, self.table_size, score)
                         + beyond(&bins[by_row][c * BINS], table, self.table_size, -score), 1.0)

    def of_rows(self, added not None):
        """`added` has one column in each lane."""
        cdef Arena arena = Arena()
        cdef const double* rows = arena.matrix(added, self.n_rows, LANES, "added")
        cdef double* weights = arena.doubles(self.n_clusters, LANES)
        cdef Sums* sums = <Sums*> arena.allocate(1, sizeof(Sums))
        result = np.empty(LANES)
        cdef double[::1] out = result
        with nogil:
            vec.tail_sums(self.n_clusters, self.starts, rows, LANES, NULL, self.residuals,
                          self.direction, self.cluster_sd, self.within, weights, <double*> sums)
            self.finish(sums, weights, rows, NULL, &out[0])
        return result

    def of_clusters(self, const Value[:, ::1] values not None, fills not None, lengths not None,
                    const double[:, ::1] columns not None, slopes not None, within):
        """Each row of `values` has a value for each cluster, whose whitened ones have `lengths`.
        Negative calls of one byte count as that row's fill. The whitened `columns`, which are
        followed by three spare rows, are taken out by that row's `slopes`. If each cluster is
        given as one row, `within` has the fields of that struct for each row of `values`.
        """
        cdef Arena arena = Arena()
        cdef int64_t a, b, c, k, first, last, count, n = self.n_clusters
        cdef int64_t total = values.shape[0], width = columns.shape[1], most = PACKS * LANES, ld
        require(values.shape[1] == n and columns.shape[0] == self.n_rows + 3, "whole columns")
        cdef const double* fill = arena.vector(fills, total, "fills")
        cdef const double* length = arena.vector(lengths, n, "lengths")
        cdef const double* given = arena.matrix(slopes, total, width, "slopes")
        cdef Within* rest = <Within*> arena.allocate(total + LANES, sizeof(Within))
        cdef bint has_rest = within is not None
        if has_rest:
            memcpy(rest, arena.matrix(within, total, 4, "within"), total * sizeof(Within))
        cdef double* loadings = arena.doubles(width, most)
        cdef double* tile = arena.doubles(padded(max(TILE, self.max_size)), most)
        cdef double[:, :, ::1] weights = np.empty((PACKS, n, LANES))
        cdef Sums[PACKS] sums
        cdef double[LANES] pvalues
        result = np.empty(total)
        cdef double[::1] out = result
        with nogil:
            for b in range((total + most - 1) // most):
                count, last = min(most, total - b * most), 0
                ld = (count + LANES - 1) // LANES * LANES
                memset(sums, 0, sizeof(sums))
                for c in range(count):
                    for a in range(width):
                        loadings[a * ld + c] = -given[(b * most + c) * width + a]
                for k in range((count + LANES - 1) // LANES):
                    a = b * most + k * LANES
                    read_packs(n, min(LANES, total - a), &values[a, 0], fill + a, length,
                               &weights[k, 0, 0])
                while last < n:
                    first, last = last, last + 1
                    while last < n and self.starts[last + 1] - self.starts[first] <= TILE:
                        last += 1
                    vec.multiply(self.starts[last] - self.starts[first], width,
                                 &columns[self.starts[first], 0], width, loadings, ld, tile)
                    for k in range((count + LANES - 1) // LANES):
                        vec.tail_sums(last - first, self.starts + first, tile + k * LANES, ld,
                                      &weights[k, first, 0], self.residuals, self.direction,
                                      self.cluster_sd + first, self.within, &weights[k, first, 0],
                                      <double*> &sums[k])
                for k in range((count + LANES - 1) // LANES):
                    self.finish(&sums[k], &weights[k, 0, 0], NULL,
                                rest + b * most + k * LANES if has_rest else NULL, pvalues)
                    memcpy(&out[b * most + k * LANES], pvalues,
                           min(LANES, count - k * LANES) * sizeof(double))
        return result
