"""The penalty of a small linear fit's one P-spline, where it is plain REML's.

The steps are those of `fit_splines`. It declines where a safeguard might depart from REML.
"""

import numpy as np

from libc.math cimport INFINITY, NAN
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset
from scipy.linalg.cython_lapack cimport dsyev

from .accumulate cimport Sums, accumulate, matrix_of, sums_size
from .arena cimport Arena, require
from .linalg cimport add_scaled, cholesky, dot, lapack_int, quadratic, solve_lower
from .problem cimport SCORING, Point, Problem, Tile, coefficients_of, new_tile, point_size
from .reml cimport N_WEIGHTS, PenaltySearch
from .small cimport SmallDesign, SmallRequest
from .solver cimport Solver

# An eigenvalue of the roughness with this share of the largest is far from being taken as free.
cdef double SHRUNK = 1e-9

cdef struct Limits:
    double ratio         # the largest mean ratio of variances
    double light, heavy  # weights
    double least_left    # a column is suspect if bending leaves less of it, ...
    double gain          # ... and follows the curve if REML gains this much


cdef double mean_ratio(Solver pilot, const double[:, ::1] roughness) except? -1:
    """Over the directions that a second-order penalty shrinks: their robust variance over their
    working one. NaN if they cannot be found."""
    cdef Arena arena = Arena()
    cdef int64_t k, n = pilot.width, first = n - roughness.shape[0]
    cdef lapack_int size = roughness.shape[0], room = 3 * size, info = 0
    require(1 < size == roughness.shape[1] <= n, "the roughness of the pilot's curve")
    cdef double* vectors = arena.doubles(size + 4, size)
    cdef double* values = vectors + size * size
    cdef double* row = arena.doubles(n)
    cdef double total = 0
    memcpy(vectors, &roughness[0, 0], size * size * sizeof(double))
    dsyev("V", "L", &size, vectors, &size, values, values + size, &room, &info)
    for k in range(1, size):
        memset(row, 0, first * sizeof(double))
        memcpy(row + first, vectors + k * size, size * sizeof(double))
        pilot.apply_bread(row, False)
        total += quadratic(n, matrix_of(pilot.sums, pilot.ld, 1), pilot.ld, row) / dot(
            size, row + first, vectors + k * size
        )
    if info or not values[1] > SHRUNK * values[size - 1]:
        return NAN
    return total / ((size - 1) * pilot.scale)


cdef bint unexplained(const double* gram, int64_t ld, PenaltySearch search, double weight,
                      double* work, double* out) noexcept nogil:
    """The squares that all the other columns leave of each linear one. `work` has ld + 1 rows."""
    cdef int64_t k, n = search.width
    cdef double* row = work + ld * ld
    memcpy(work, gram, n * ld * sizeof(double))
    search.add_penalty(weight, work + search.first * (ld + 1), ld)
    if not cholesky(n, work, ld, 0, row):
        return False
    for k in range(1, search.first):
        memset(row, 0, n * sizeof(double))
        row[k] = 1
        solve_lower(n, work, ld, row)
        out[k] = 1 / dot(n, row, row)
    return True


cdef double gain_of_bending(const double* gram, int64_t ld, PenaltySearch search, int64_t column,
                            double unit, double* work) noexcept nogil:
    """What REML gains over the stiffest curve, with a linear column as the response."""
    cdef int64_t j, n = search.width
    cdef double[N_WEIGHTS] scores
    cdef double* entry
    memcpy(work, gram, n * ld * sizeof(double))
    for j in range(n):
        entry = work + min(j, column) * ld + max(j, column)
        work[j * ld + n], entry[0] = entry[0], j == column
    work[n * ld + n], work[column * ld + n] = gram[column * (ld + 1)], 0
    if not search.prepare(work, ld, unit):
        return INFINITY
    search.minimize(unit, scores)
    cdef double least = scores[0]
    for j in range(N_WEIGHTS):
        least = min(least, scores[j])
    return scores[0] - least


cdef bint may_follow(const double* gram, int64_t ld, PenaltySearch search, Limits limits,
                     double* work) noexcept nogil:
    """Whether bending the curve explains much of a linear column. `work` has ld + 3 rows.

    Every row counts here, which can only raise the gain.
    """
    cdef int64_t k
    cdef double unit = search.unit_of(gram, ld)
    cdef double* straight = work + (ld + 1) * ld
    cdef double* bent = straight + ld
    if not (unexplained(gram, ld, search, limits.heavy * unit, work, straight)
            and unexplained(gram, ld, search, limits.light * unit, work, bent)):
        return True
    for k in range(1, search.first):
        if not (bent[k] > limits.least_left * straight[k]
                or gain_of_bending(gram, ld, search, k, unit, work) < limits.gain):
            return True
    return False


cdef solution_of(Problem problem, const Point* point, const double* products, penalty):
    """With no correlation to estimate, the sums at any point give that of the solution."""
    cdef Solver solver = Solver(problem, 0, 1, 0, 1, penalty)
    cdef double* coefficients = coefficients_of(solver.point)
    memcpy(coefficients, coefficients_of(point), solver.width * sizeof(double))
    if not solver.solve(products, False):
        return None
    add_scaled(solver.width, 1, solver.step, coefficients)
    return solver.current()


def plain_penalty(SmallDesign design not None, y not None, SmallRequest request not None,
                  tuple pilot_curve not None, roughness not None, tuple given not None):
    """The weight, and the last arguments of `SmallDesign.fit` under it; or None.

    `pilot_curve` has knots, a degree and a roughness. `given` has the fields of `Limits`.
    """
    require(design.is_usable and design.t is not None, "a usable design with a curve")
    cdef double weight = 0, unit
    cdef Limits limits
    limits.ratio, limits.light, limits.heavy, limits.least_left, limits.gain = given
    knots, degree, pilot_roughness = pilot_curve
    cdef Problem problem = design.posed(design.with_curve(knots, degree), y, request)
    if problem is None:
        return None
    cdef Solver pilot = design.solved(problem, request, None, problem.model.matrix.width)
    if pilot is None or not mean_ratio(pilot, pilot_roughness) < limits.ratio:
        return None

    problem = design.posed(design.columns, y, request)
    cdef int64_t width = problem.model.matrix.width, ld = problem.model.matrix.ld
    cdef int64_t first = problem.model.matrix.n_linear + 1, rank = width - first - 1
    cdef PenaltySearch search = PenaltySearch(
        width, first, roughness, rank, problem.model.matrix.n_rows - width + rank
    )
    cdef Tile tile = new_tile(&problem.model)
    cdef Point* point = <Point*> tile.arena.doubles(point_size(&problem.model))
    cdef Sums* sums = <Sums*> tile.arena.doubles(sums_size(ld, problem.model.n_sizes))
    cdef double* products = matrix_of(sums, ld, 0)
    cdef double* work = tile.arena.doubles(ld + 3, ld)
    cdef double[N_WEIGHTS] scores
    result = np.zeros((width, width))
    cdef double[:, ::1] out = result
    with nogil:
        # The working response is less the pilot's linear part. Unwhitened, the pass is the gram.
        point.mode = SCORING
        memcpy(coefficients_of(point), coefficients_of(pilot.point), first * sizeof(double))
        accumulate(tile, &problem.model, point, 0, problem.model.whitening.n_clusters, sums)
        if not may_follow(products, ld, search, limits, work):
            if request.exchangeable:
                point.correlation = pilot.point.correlation
                accumulate(tile, &problem.model, point, 0, problem.model.whitening.n_clusters, sums)
            unit = search.unit_of(products, ld)
            if search.prepare(products, ld, unit):
                weight = search.minimize(unit, scores)
                search.add_penalty(weight, &out[first, first], width)
    if not weight > 0:
        return None
    start = None if request.exchangeable else solution_of(problem, point, products, result)
    return weight, (result, search.edf(weight), start)
