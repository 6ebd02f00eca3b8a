"""Minimizes a criterion that has derivatives, within bounds, by Fisher scoring."""

import numpy as np

from libc.math cimport fabs, isfinite
from libc.string cimport memcpy, memset

from .linalg cimport add_scaled, cholesky, dot, solve_lower, solve_upper

cdef enum:
    MOST_STEPS = 60
    MOST_HALVINGS = 12

# No step is longer than this, in coordinates whose ranges are about 1.
cdef double LONGEST = 0.25
# The search ends with a step below this, which leaves an error of about its square.
cdef double SETTLED_STEP = 1e-7
# The same, for a search that another will follow.
cdef double ROUGH_STEP = 1e-3
# Within this distance of the minimum, secants correct the expected information. A wrong working
# model would otherwise converge slowly.
cdef double NEAR = 0.02
# A coordinate with less curvature than this, or less of it to itself, is not determined.
cdef double FLAT = 1e-9


cdef inline double largest(int64_t n, const double* x) noexcept nogil:
    cdef int64_t i
    cdef double found = 0
    for i in range(n):
        found = max(found, fabs(x[i]))
    return found


cdef class Objective:
    cdef int slope(self, const double* point, double* out) except -1 nogil:
        """Writes the value, the gradient and the expected second derivatives, end to end."""
        raise NotImplementedError


cdef class Called(Objective):
    """A Python function that returns those three."""

    cdef object function
    cdef int64_t size

    cdef int slope(self, const double* point, double* out) except -1 nogil:
        with gil:
            value, gradient, information = self.function(np.array(<double[:self.size]> point))
            np.asarray(<double[:1 + self.size * (1 + self.size)]> out)[:] = np.concatenate(
                [[value], gradient, np.ravel(information)]
            )
        return 0


cdef class Scoring:
    """What it learns of the curvature carries over to the next search, taken to be similar."""

    def __cinit__(self, lower not None, upper not None):
        cdef int64_t n = len(lower)
        self.arena, self.size = Arena(), n
        self.lower = self.arena.vector(lower, n, "lower")
        self.upper = self.arena.vector(upper, n, "upper")
        self.correction, self.factor = self.arena.doubles(n, n), self.arena.doubles(n, n)
        self.here, self.there = self.arena.doubles(n + 1, n + 1), self.arena.doubles(n + 1, n + 1)
        self.trial, self.step = self.arena.doubles(n), self.arena.doubles(n)
        self.work, self.free = self.arena.doubles(n), self.arena.indices(n)

    cdef void forget(self) noexcept nogil:
        memset(self.correction, 0, self.size * self.size * sizeof(double))

    cdef bint find_step(self, const double* point) noexcept nogil:
        """Newton's, in the coordinates that the gradient does not press against a bound."""
        cdef int64_t i, j, at, m = 0, n = self.size
        cdef const double* gradient = self.here + 1
        cdef bint curved = False
        for i in range(n):
            self.step[i], self.free[m] = 0, i
            m += not ((point[i] <= self.lower[i] and gradient[i] > 0)
                      or (point[i] >= self.upper[i] and gradient[i] < 0))
        for _ in range(2):
            curved = True
            for i in range(m):
                for j in range(i, m):
                    at = self.free[i] * n + self.free[j]
                    self.factor[i * m + j] = gradient[n + at] + self.correction[at]
                curved &= self.factor[i * m + i] > FLAT
            curved = curved and cholesky(m, self.factor, m, FLAT, self.work)
            if curved:
                break
            self.forget()
        if not curved:
            return False
        for i in range(m):
            self.work[i] = -gradient[self.free[i]]
        solve_lower(m, self.factor, m, self.work)
        solve_upper(m, self.factor, m, self.work)
        cdef double share = min(1.0, LONGEST / max(largest(m, self.work), 1e-300))
        for i in range(m):
            self.step[self.free[i]] = share * self.work[i]
        return True

    cdef void learn(self, const double* point) noexcept nogil:
        """The symmetric rank-one update, after a short move."""
        cdef int64_t i, n = self.size
        cdef double* move = self.step
        cdef double* missed = self.work
        for i in range(n):
            move[i] = self.trial[i] - point[i]
        for i in range(n):
            missed[i] = self.there[1 + i] - self.here[1 + i] - (
                dot(n, self.there + 1 + n + i * n, move) + dot(n, self.correction + i * n, move)
            )
        cdef double along = dot(n, missed, move)
        if largest(n, move) < NEAR and (
            along * along > 1e-4 * dot(n, missed, missed) * dot(n, move, move)
        ):
            for i in range(n):
                add_scaled(n, missed[i] / along, missed, self.correction + i * n)

    cdef int descend(self, Objective objective, double* point, bint roughly) except -1 nogil:
        """Moves to the minimum, and leaves its value in `here`. 0 if that is too flat to find."""
        cdef int64_t i, halving, n = self.size
        objective.slope(point, self.here)
        for _ in range(MOST_STEPS):
            if not (isfinite(self.here[0]) and self.find_step(point)):
                return 0
            for halving in range(MOST_HALVINGS):
                for i in range(n):
                    self.trial[i] = min(max(point[i] + self.step[i] / (1 << halving),
                                            self.lower[i]), self.upper[i])
                if largest(n, self.step) < (ROUGH_STEP if roughly else SETTLED_STEP):
                    memcpy(point, self.trial, n * sizeof(double))
                    return 1
                objective.slope(self.trial, self.there)
                if self.there[0] <= self.here[0] + 1e-13 * (1 + fabs(self.here[0])):
                    break
                self.forget()
            else:
                return 0
            self.learn(point)
            memcpy(point, self.trial, n * sizeof(double))
            self.here, self.there = self.there, self.here
        return 0

    def minimize(self, slope not None, start not None):
        """The minimum and its value; None where it is too flat to be found this way."""
        cdef Called called = Called()
        called.function, called.size = slope, self.size
        result = np.array(start, dtype=float).reshape(self.size)
        cdef double[::1] point = result
        is_found = self.size and self.descend(called, &point[0], False)
        return (result, self.here[0]) if is_found else None
