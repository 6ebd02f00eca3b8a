from libc.stdint cimport int64_t

from .arena cimport Arena
from .problem cimport Model, Point, Tile
from .scoring cimport Objective, Scoring
from .solver cimport Solver
from .vector cimport sg_steps
from .whiten cimport Whitening


cdef class ArmaSearch(Objective):
    cdef Arena arena
    cdef Scoring scoring
    cdef Whitening clusters
    cdef double gap, known, squares
    cdef int64_t n_coarse
    cdef const double* coarse
    cdef double* residuals
    cdef sg_steps* blocks      # those, dealt out to the lanes
    cdef int64_t n_blocks
    cdef double[2] best

    cdef void evaluate(self, const double* point, bint with_slopes, double* out) noexcept nogil
    cdef bint find(self, bint from_best, bint roughly) noexcept nogil
    cdef bint is_at_edge(self) noexcept nogil
    cdef void read_residuals(self, Tile tile, const Model* model, const Point* point) noexcept nogil
    cdef bint alternate(self, Solver solver, Tile tile, Model* model, Point* spare) noexcept nogil
