"""The Gaussian likelihood of a random level plus a decaying state, with its derivatives."""

import numpy as np

from libc.float cimport DBL_MAX
from libc.math cimport NAN, log
from libc.string cimport memset

from .arena cimport Arena, require
from .linalg cimport add_scaled
from .vector cimport LANES, STEPS, sg_filter, sg_steps, vec
from .whiten cimport LEAST_VARIANCE, Whitener, gap_before


cdef struct Streams:
    # The clusters are dealt out to the lanes as those run dry.
    int64_t next_cluster, last
    int64_t[LANES] row, stop


cdef bint read_steps(const Whitening* w, const double* residuals, Streams* s,
                     sg_steps* out) noexcept nogil:
    """False once there are no more rows."""
    cdef int64_t j, lane, row, stop, at
    cdef bint has_rows = False, begins
    for lane in range(LANES):
        row, stop = s.row[lane], s.stop[lane]
        for j in range(STEPS):
            at, begins = j * LANES + lane, row == stop
            if begins and s.next_cluster < s.last:
                row, stop = w.starts[s.next_cluster], w.starts[s.next_cluster + 1]
                s.next_cluster += 1
            out.continues[at], out.live[at] = not begins, row < stop
            out.gap[at] = 0 if begins else gap_before(w, row)
            out.residual[at] = residuals[row] if row < stop else 0
            has_rows |= row < stop
            row += row < stop
        s.row[lane], s.stop[lane] = row, stop
    return has_rows


cdef void filter_block(sg_steps* steps, const double* theta, bint has_level, bint with_slopes,
                       sg_filter* found, double* determinant) noexcept nogil:
    cdef int64_t at, lane
    cdef double[STEPS * LANES] kept
    for at in range(STEPS * LANES):
        kept[at] = -min(theta[3], DBL_MAX) * steps.gap[at]
    vec.exp(STEPS * LANES, kept)
    vec.times(STEPS * LANES, kept, steps.continues, steps.kept)
    vec.filter(has_level, with_slopes, steps, theta, found)
    for lane in range(LANES):
        determinant[0] += log(found.product[lane]) if found.least[lane] > LEAST_VARIANCE else NAN


cdef int64_t deal_out(const Whitening* w, const double* residuals, sg_steps* out) noexcept nogil:
    """All the rows, for many evaluations. Returns the number of blocks; `out` has `most_blocks`."""
    cdef Streams streams
    cdef int64_t count = 0
    memset(&streams, 0, sizeof(streams))
    streams.last = w.n_clusters
    while read_steps(w, residuals, &streams, out + count):
        count += 1
    return count


cdef void add_dealt_sums(int64_t count, sg_steps* blocks, const double* theta, bint with_slopes,
                         double* out) noexcept nogil:
    """The sums of `add_filter_sums` with no level. Only `with_slopes` go beyond the first two."""
    cdef sg_filter found
    cdef int64_t k
    memset(&found, 0, sizeof(found))
    for k in range(count):
        filter_block(blocks + k, theta, False, with_slopes, &found, out)
    add_lanes(&found, out)


cdef void add_filter_sums(const Whitening* w, const double* residuals, const double* theta,
                          bint has_level, int64_t first, int64_t last, double* out) noexcept nogil:
    """Over a run of clusters, with F the innovations' variances and v their values: sum(log F),
    sum(v^2 / F), two unused places, the gradients of those two sums in theta, and the two 4 x 4
    matrices sum(dF dF' / F^2) and 2 sum(dv dv' / F) of the expected information."""
    cdef Streams streams
    cdef sg_steps steps
    cdef sg_filter found
    memset(&streams, 0, sizeof(streams))
    memset(&found, 0, sizeof(found))
    streams.next_cluster, streams.last = first, last
    while read_steps(w, residuals, &streams, &steps):
        filter_block(&steps, theta, has_level, True, &found, out)
    add_lanes(&found, out)


cdef void add_lanes(const sg_filter* found, double* out) noexcept nogil:
    cdef double[29] sums
    cdef int64_t a, b, lane, pair
    for a in range(29):
        sums[a] = 0 * out[0]
        for lane in range(LANES):
            sums[a] += found.sums[a * LANES + lane]
    out[1] += sums[0]
    add_scaled(8, 1, &sums[1], out + 4)
    for a in range(4):
        for b in range(4):
            pair = 9 + max(a, b) * (max(a, b) + 1) // 2 + min(a, b)
            out[12 + 4 * a + b] += sums[pair]
            out[28 + 4 * a + b] += 2 * sums[pair + 10]


def filter_sums(Whitener clusters not None, residuals not None, theta not None, bint has_level,
                int64_t first, int64_t last):
    """Those sums, as 11 rows of 4."""
    cdef Arena arena = Arena()
    require(0 <= first <= last <= clusters.w.n_clusters, "a run of clusters")
    cdef const double* r = arena.vector(residuals, clusters.w.n_rows, "residuals")
    cdef const double* parameters = arena.vector(theta, 4, "theta")
    result = np.zeros((11, 4))
    cdef double[:, ::1] out = result
    with nogil:
        add_filter_sums(&clusters.w, r, parameters, has_level, first, last, &out[0, 0])
    return result
