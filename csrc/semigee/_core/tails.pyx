"""Tail probabilities of scores, from the empirical distribution of the residuals.

A score is sum(a z), with known weights a and residuals z of variance 1. Its cumulant generating
function is sum(K(a t)), with K that of the residuals, and the saddlepoint approximation of
Barndorff-Nielsen gives its tails (Bi and others, A fast and accurate method for genome-wide
time-to-event data analysis and its application to UK Biobank).

K is a table of K(t) / t^2, K'(t) / t and K''(t), at evenly spaced t / (2 + |t|) from -1 to 1.
"""

import numpy as np

from libc.math cimport erfc, fabs, log, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memset

from .arena cimport check_starts, require
from .vector cimport LANES, vec

cdef enum:
    # Weights are gathered into this many bins, each of which keeps its sum of squares.
    BINS = 32
    MOST_STEPS = 40

# A score counts as one of whole clusters if they have this share of its variance.
cdef double BY_CLUSTER = 0.7
# The sandwich takes over from the pooled variance as they differ by more than this many sd.
cdef double UNEVEN = 3
# A sandwich that is smaller than the pooled variance must be known to within this share.
cdef double WELL_KNOWN = 0.15

cdef struct Bins:
    double[BINS] counts
    double[BINS] weights

cdef struct Sums:
    # Over the clusters. With s a cluster's score, q its sum of squares and v the variance of s:
    double[LANES] score, length            # of s and q
    double[LANES] between, pooled, fourth  # of the part of v along the cluster's ones, v and v^2
    double[LANES] scores_squared, crossed, lengths_squared


cdef void gather(int64_t n, const double* a, Bins* bins_out) noexcept nogil:
    """Bins the weights in each lane of these packs, and scales them to a sum of squares of 1."""
    cdef int64_t j, b, c
    cdef double total, value
    cdef double[LANES] scale, values
    cdef int[LANES] places
    cdef Bins* bins
    memset(bins_out, 0, LANES * sizeof(Bins))
    for c in range(LANES):
        scale[c] = 1e-300
    for j in range(n):
        for c in range(LANES):
            scale[c] = max(scale[c], fabs(a[j * LANES + c]))
    for c in range(LANES):
        scale[c] = 1 / scale[c]
    for j in range(n):
        for c in range(LANES):
            values[c] = a[j * LANES + c] * scale[c]
            places[c] = <int> min(max(0.0, (values[c] + 1) * (BINS // 2)), BINS - 1.0)
        for c in range(LANES):
            bins_out[c].counts[places[c] & BINS - 1] += 1
            bins_out[c].weights[places[c] & BINS - 1] += values[c] * values[c]
    for c in range(LANES):
        bins, total = bins_out + c, 0
        for b in range(BINS):
            total += bins.weights[b]
        for b in range(BINS):
            value = sqrt(bins.weights[b] / (total * max(bins.counts[b], 1.0)))
            bins.weights[b] = value if b >= BINS // 2 else -value


cdef void cumulants(const Bins* bins, const double* table, int64_t size, double t,
                    double* out) noexcept nogil:
    """The score's K, K' and K'' at t."""
    cdef int64_t b, j, at
    cdef double x, place, squares
    out[0] = out[1] = out[2] = 0
    for b in range(BINS):
        if bins.counts[b]:
            x, squares = bins.weights[b] * t, bins.counts[b] * bins.weights[b] * bins.weights[b]
            place = (x / (2 + fabs(x)) + 1) * 0.5 * (size - 1)
            at = min(max(<int64_t> place, 0), size - 2)
            place -= at
            for j in range(3):
                out[j] += squares * (
                    (1 - place) * table[3 * at + j] + place * table[3 * at + 3 + j]
                )
    out[0] *= t * t
    out[1] *= t


cdef double beyond(const Bins* bins, const double* table, int64_t size,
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


def tail_pvalues(const int64_t[::1] starts not None, const double[:, ::1] added not None,
                 const double[::1] direction not None, const double[::1] residuals not None,
                 const double[::1] cluster_sd not None, double within,
                 const double[:, :, ::1] tables not None, const double[::1] kurtosis not None):
    """Two-sided p-values for whitened columns, from which the fit's own have been taken out.

    `added` has one such column in each lane, and a column of zeros gets NaN.
    `direction` has length 1 in each cluster, along its whitened ones. There the residuals have the
    sd `cluster_sd`, and otherwise the variance `within`. `tables` and `kurtosis` are those of the
    clusters' standardized residuals, and then of the rows'.
    """
    cdef int64_t c, n = starts.shape[0] - 1, size = tables.shape[1]
    check_starts(starts)
    require(starts[n] == added.shape[0] == direction.shape[0] == residuals.shape[0], "whole rows")
    require(cluster_sd.shape[0] == n > 0 and added.shape[1] == LANES, "an sd for each cluster")
    require(tables.shape[0] == kurtosis.shape[0] == 2 and size > 1 and tables.shape[2] == 3,
            "two tables")
    cdef double[:, ::1] weights = np.empty((n, LANES))
    cdef double score, variance, estimate, factor
    cdef bint by_row
    cdef Bins[2][LANES] bins
    cdef bint[2] has_bins = [False, False]
    cdef Sums s
    result = np.full(LANES, np.nan)
    cdef double[::1] out = result
    with nogil:
        vec.tail_sums(n, &starts[0], &added[0, 0], &residuals[0], &direction[0], &cluster_sd[0],
                      within, &weights[0, 0], <double*> &s)
        for c in range(LANES):
            if not s.length[c] > 0:
                continue
            by_row, estimate = s.between[c] < BY_CLUSTER * s.pooled[c], s.score[c] / s.length[c]
            # The sandwich is taken one step on, so that a true effect does not inflate it.
            variance = s.scores_squared[c] - estimate * (
                2 * s.crossed[c] - estimate * s.lengths_squared[c]
            )
            factor = variance_factor(
                variance / s.pooled[c],
                sqrt(s.fourth[c] * max(kurtosis[by_row] - 1, 2.0)) / s.pooled[c],
            )
            if by_row and not has_bins[1]:
                gather(starts[n], &added[0, 0], bins[1])
            elif not (by_row or has_bins[0]):
                gather(n, &weights[0, 0], bins[0])
            has_bins[by_row] = True
            score = s.score[c] / sqrt(s.pooled[c] * factor)
            out[c] = min(beyond(&bins[by_row][c], &tables[by_row, 0, 0], size, score)
                         + beyond(&bins[by_row][c], &tables[by_row, 0, 0], size, -score), 1.0)
    return result
