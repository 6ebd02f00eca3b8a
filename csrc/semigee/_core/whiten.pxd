from libc.math cimport INFINITY
from libc.stdint cimport int64_t

from .arena cimport Arena
from .subgroups cimport Member


cdef enum Kind:
    INDEPENDENT, EXCHANGEABLE, AUTOREGRESSIVE, KALMAN, TRIANGULAR, SUBGROUPS

cdef struct Whitening:
    Kind kind
    int64_t n_clusters, n_rows, max_size
    const int64_t* starts
    const double* time       # NULL: rows are one unit apart
    double rho               # exchangeable
    double decay             # serial correlation is exp(-decay * gap) ...
    double step              # ... on a grid of this spacing (0 if there is none) ...
    bint alternating         # ... where its sign may flip with each step
    double noise, intercept, serial
    const int64_t* offsets   # where each cluster's matrix begins in `packed`
    const double* packed     # lower triangles by rows: (0,0) (1,0) (1,1) (2,0) ...
    int64_t block            # if not 0, each run of this many rows has a triangle of its own
    const Member* members    # with subgroups, `packed` has each cluster's C and log determinant
    int64_t n_periods


cdef class Whitener:
    cdef Whitening w
    cdef Arena arena
    cdef int use_times(self, time) except -1


# An innovation with no more variance than this makes the correlation singular.
cdef double LEAST_VARIANCE

cdef void whiten_run(const Whitening* w, int64_t first, int64_t last, double* a, int64_t ld,
                     double* work) noexcept nogil
cdef void whiten(const Whitening* w, int64_t cluster, double* a, int64_t ld,
                 double* work) noexcept nogil
cdef void whiten_transposed(const Whitening* w, int64_t cluster, double* a, int64_t ld,
                            double* work) noexcept nogil


cdef inline int64_t whiten_work(const Whitening* w, int64_t max_size, int64_t ld) noexcept nogil:
    """The doubles of workspace that whitening needs."""
    return 4 * max_size + (max_size + 2 * w.n_periods if w.kind == SUBGROUPS else 2) * ld


cdef inline bint has_pulls(const Whitening* w) noexcept nogil:
    """Whether a tile can multiply its residuals alone by the inverse correlation."""
    return w.kind <= EXCHANGEABLE or (w.kind == TRIANGULAR and not w.block)


cdef inline double gap_before(const Whitening* w, int64_t row) noexcept nogil:
    return 1.0 if w.time == NULL else w.time[row] - w.time[row - 1]


cdef inline bint is_odd_gap(const Whitening* w, double gap) noexcept nogil:
    return w.step > 0 and <int64_t> (gap / w.step + 0.5) & 1


cdef inline void hold_correlation(Whitening* w, double value, bint alternating) noexcept nogil:
    """Sets the one parameter of an exchangeable or autoregressive correlation."""
    w.rho = w.decay = value
    w.alternating = alternating
    if value == (0 if w.kind == EXCHANGEABLE else INFINITY):
        w.kind = INDEPENDENT
