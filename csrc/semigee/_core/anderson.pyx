"""Anderson's acceleration of the iteration point -> point + step, safeguarded.

Scoring converges linearly, since it ignores how the variances and the correlation move with the
coefficients. The last few steps reveal that: the new point is the combination of their targets
whose steps cancel best (Walker and Ni, Anderson acceleration for fixed-point iterations).
"""

from libc.string cimport memcpy, memmove

from .linalg cimport add_scaled, cholesky, dot, solve_lower, solve_upper

cdef enum:
    MEMORY = 4
    # After this many setbacks, the iteration is left alone.
    MOST_FAILURES = 2

# A correction may be this many times the length of the step, which serves rates up to 0.8.
cdef double LONGEST = 4


cdef class Anderson:
    def __cinit__(self, int64_t size):
        self.arena, self.size = Arena(), size
        self.point = self.arena.doubles(3 * MEMORY + 7, size)
        self.step, self.weights = self.point + size, self.point + 2 * size
        self.targets = self.point + 3 * size
        self.steps = self.targets + (MEMORY + 1) * size
        self.work = self.steps + (MEMORY + 1) * size

    cdef void restart(self) noexcept nogil:
        self.count = self.failures = 0

    cdef bint accelerate(self) noexcept nogil:
        """Moves `point`, and says whether it did."""
        cdef int64_t i, j, n = self.size, m = min(self.count, MEMORY)
        cdef double[MEMORY * MEMORY] gram
        cdef double[MEMORY] shares, spare
        cdef double* own = self.work + MEMORY * n
        cdef double* correction = own + n
        cdef double length, before = 0, earlier = 0, moved = 0
        if self.failures >= MOST_FAILURES:
            return False
        memmove(self.targets + n, self.targets, m * n * sizeof(double))
        memmove(self.steps + n, self.steps, m * n * sizeof(double))
        memcpy(self.steps, self.step, n * sizeof(double))
        for i in range(n):
            self.targets[i], own[i] = self.point[i] + self.step[i], self.step[i] * self.weights[i]
            before += (self.steps[n + i] * self.weights[i]) ** 2
            earlier += (self.steps[2 * n + i] * self.weights[i]) ** 2 if m > 1 else 0
            correction[i] = 0
        length, self.count = dot(n, own, own), m + 1
        # The coefficients and the correlation move in turn, so a step is like the last but one.
        if m and not length < max(before, earlier):
            self.count, self.failures = 1, self.failures + 1
            return False
        for j in range(m):
            for i in range(n):
                self.work[j * n + i] = own[i] - self.steps[(j + 1) * n + i] * self.weights[i]
        while m:
            for j in range(m):
                shares[j] = dot(n, self.work + j * n, own)
                for i in range(j + 1):
                    gram[i * m + j] = dot(n, self.work + i * n, self.work + j * n)
            if cholesky(m, gram, m, 1e-8, spare):
                break
            m -= 1
        if m == 0:
            return False
        solve_lower(m, gram, m, shares)
        solve_upper(m, gram, m, shares)
        for j in range(m):
            add_scaled(n, shares[j], self.targets + (j + 1) * n, correction)
            add_scaled(n, -shares[j], self.targets, correction)
        for i in range(n):
            moved += (correction[i] * self.weights[i]) ** 2
        if not moved < LONGEST * LONGEST * length:
            return False
        for i in range(n):
            self.point[i] = self.targets[i] + correction[i]
        return True
