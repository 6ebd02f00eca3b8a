from libc.stdint cimport int64_t

from .accumulate cimport Sums
from .anderson cimport Anderson
from .arena cimport Arena
from .damping cimport Damper
from .problem cimport Model, Point, Tile


cdef enum Status:
    CONVERGED, ITERATION_LIMIT, SEPARATION, SINGULAR, NO_VALID_MEAN, BAD_RESPONSE, TOO_FEW_ROWS,
    BOUNDARY, NO_EVENTS, TOO_FEW_CLUSTERS, EXACT_FIT


cdef struct Progress:
    double moved     # the step's squared length on the whitened rows
    double longest   # its largest entry, if the coefficients have no units; else 0
    double change    # the distance from a solution, in residual sd and in the correlation
    double enough    # the tolerance for that, with rounding error


cdef struct Secant:
    double rho, last_rho, last_gap


cdef Status verdict(Status ending, bint at_edge, bint exact, bint no_events, double n_clusters,
                    double n_effective) noexcept nogil
cdef double exchangeable_moment(double products, double pairs, double df_lost, int64_t max_size,
                                bint* at_boundary) noexcept nogil
cdef void follow_moment(Secant* search, double gap, bint is_smooth) noexcept nogil


cdef class Solver:
    cdef Arena arena
    cdef Model model           # only its settings: the solver never reads a row
    cdef int64_t width, ld, max_iter, max_size
    cdef double tolerance, df_lost
    cdef const double* penalty
    cdef int64_t n_restrictions
    cdef const double* restrictions
    cdef double* directions    # the inverse information times each restriction
    cdef double* coupling      # the factor of the restrictions times those
    cdef Damper damper
    cdef Anderson anderson
    cdef Point* point
    cdef Point* accepted       # the last point at which the equations could be evaluated
    cdef Point* proposed       # the moments' answer for correlation and dispersion
    cdef Sums* sums
    cdef double* known         # the last information that was added up in full
    cdef const double* design  # NULL, or what the first pass would give but for the residual
    cdef double* factor
    cdef double* step
    cdef double* last_step
    cdef double* work
    cdef double first_squares, last_pearson, last_change, drift
    cdef int64_t halvings
    cdef bint has_accepted, correlating, finishing
    cdef readonly int64_t iteration
    cdef readonly Status status
    cdef readonly double scale
    cdef readonly bint at_boundary
    cdef bint exact

    cdef void restart(self, double average, const Point* start) noexcept nogil
    cdef bint advance(self) noexcept nogil
    cdef Status outcome(self, double n_effective) noexcept nogil
    cdef void run(self, Tile tile, const Model* model) noexcept nogil
    cdef bint solve(self, const double* information, bint factored) noexcept nogil
    cdef void restore(self, const double* source, int64_t count) noexcept nogil
    cdef bint retreat(self) noexcept nogil
    cdef bint finish(self, Status status) noexcept nogil
    cdef void mix_sizes(self, double rho, double* out) noexcept nogil
    cdef bint solve_by_size(self) noexcept nogil
    cdef double exchangeable_moment(self, double products, double pearson) noexcept nogil
    cdef double propose_decay(self) noexcept nogil
    cdef double propose(self) noexcept nogil
    cdef void apply_bread(self, double* x, bint transposed) noexcept nogil
    cdef void attach_bread(self) noexcept nogil
    cdef bint restrict(self, bint factored) noexcept nogil
    cdef bint complete_sums(self) noexcept nogil
    cdef void accept(self) noexcept nogil
    cdef Progress measure(self) noexcept nogil
    cdef void plan_pass(self, Progress progress) noexcept nogil
    cdef bint accelerate(self) noexcept nogil
    cdef void move(self) noexcept nogil
