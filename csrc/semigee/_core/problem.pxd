from libc.stdint cimport int64_t

from .arena cimport Arena
from .columns cimport Matrix
from .family cimport Family
from .whiten cimport Whitening


cdef enum:
    # Rows in a tile, unless one cluster has more. The tile then stays in the first-level cache.
    TILE = 96
    # Doubles in a Point, before its coefficients.
    POINT_HEADER = 8
    # Curves are held as bands if that spares a row at least this many zeros for each.
    ZEROS_PER_BAND = 12

cdef enum Mode:
    SCORING    # an ordinary pass at the point's coefficients
    STARTING   # linearized at means near the responses, with zero coefficients
    BY_SIZE    # no whitening; gathers the sufficient sums of the linear exchangeable model

cdef enum Weighting:
    UNWEIGHTED
    SAMPLED    # moments are weighted means, in which a pair has the mean of its rows' weights
    PLANNED    # rows of weight 0 were missed; a pair has its later row's weight, and counts as 1

cdef struct Model:
    Matrix matrix
    Whitening whitening
    Family family
    const double* y
    const double* weights
    const double* offset
    Weighting weighting
    const double* sampling     # the weights on one side of the equations
    double average             # of the response
    bint free_correlation      # taken from the point, and its moments gathered
    bint free_dispersion
    bint firth                 # adds half the gradient of log|information| to the equations
    int64_t n_sizes            # distinct cluster sizes, for Mode.BY_SIZE; 0 turns it off
    const int64_t* sizes

# What a pass depends on. It is the head of an opaque float64 array, so that it can be sent to
# workers, and is followed by `ld` coefficients; with Firth's term, then by ld x ld for the bread.
cdef struct Point:
    int64_t mode
    int64_t wants_meat
    int64_t knows_information  # so that the pass need only add up the residual's column
    double correlation         # rho if exchangeable, the decay if autoregressive
    int64_t alternating
    double dispersion
    int64_t has_bread          # the inverse information at these coefficients

cdef struct CodedWork:
    double* rest       # the matrices of the sums, for the other columns
    double* mixed      # the same between each coded column and those
    double* weighted   # the tile times the inverse correlation
    double* local      # one cluster's coded columns, written out ...
    double* products   # ... and their cross-products
    double* totals     # by column that the cluster has: its sum, ...
    double* scores     # ... and its score
    int64_t* present   # those columns
    int64_t* slots     # for each coded column, 1 + its place among them, or 0
    int64_t* columns   # one row's coded columns ...
    double* values     # ... and their values


cdef struct Bands:
    # The curves of a tile that leaves them out. See bands.pyx.
    int64_t rows       # the room in each
    double* values     # by curve and row: its four that are not zero, ...
    int64_t* places    # ... and the column of the first
    double* linear     # the cross-products of the tile's own columns, ...
    double* mixed      # ... of each of the curves' columns with those, ...
    double* own        # ... and of each band with itself, as 4 x 4 by place
    double* narrow     # by cluster: sums of the tile's own columns
    double* scaled     # by cluster: a multiple of its totals


cdef class Problem:
    cdef Model model
    cdef Arena arena


cdef class Tile:
    cdef Arena arena
    cdef Model model           # with the point's correlation and dispersion in force
    cdef const Point* point
    cdef const Matrix* whole   # NULL, or the matrix whose coded columns the tile leaves out
    cdef double* coefficients  # of the tile's own columns
    cdef CodedWork* coded      # workspace for the columns that it leaves out
    cdef const Matrix* banded  # NULL, or the matrix whose curves the tile holds as `bands`
    cdef Bands* bands
    cdef int64_t first, last   # clusters
    cdef int64_t first_row, n_rows
    cdef double* a
    cdef double* right         # for weights on one side, or for Firth's term: copies of the tile
    cdef double* eta
    cdef double* mean
    cdef double* slope
    cdef double* precision
    cdef double* residual
    cdef double* scores
    cdef double* work

    cdef void begin(self, const Model* model, const Point* point, int64_t first) noexcept nogil
    cdef void leave_out_codes(self, const Matrix* whole) noexcept nogil
    cdef void leave_out_curves(self, const Matrix* whole) noexcept nogil
    cdef void add_bands(self) noexcept nogil
    cdef bint advance(self, int64_t stop) noexcept nogil
    cdef void whiten_all(self, double* a, int64_t ld) noexcept nogil
    cdef void score_clusters(self) noexcept nogil
    cdef const double* pulls(self) noexcept nogil


cdef Tile new_tile(const Model* model)
cdef const Point* read_point(Arena arena, const Model* model, point) except NULL


cdef inline int64_t point_size(const Model* model) noexcept nogil:
    return POINT_HEADER + model.matrix.ld * (1 + model.firth * model.matrix.ld)


cdef inline double* coefficients_of(const Point* point) noexcept nogil:
    return <double*> point + POINT_HEADER


cdef inline int64_t offset_in_tile(Tile tile, int64_t cluster) noexcept nogil:
    return tile.model.whitening.starts[cluster] - tile.first_row


cdef inline int64_t size_of(const Model* model, int64_t cluster) noexcept nogil:
    return model.whitening.starts[cluster + 1] - model.whitening.starts[cluster]
