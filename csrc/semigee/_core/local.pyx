"""Local estimating equations, solved node by node: any family, kernel and local correlation.

With T the local design, a = slope / sd, e the Pearson residuals and k the kernel weights, a
cluster contributes (l a T)' inverse(R) (r e), where l = r = sqrt(k) in the symmetric equation
and l = 1, r = k in the asymmetric one. Call B = r inverse(R) (l a T) the instruments.
"""

import numpy as np

from libc.math cimport NAN, fabs, isfinite, sqrt
from libc.string cimport memcpy, memset

from .arena cimport allow_interrupt, require
from .family cimport is_linear, is_unit_free, read_family
from .kernel cimport read_kernel
from .linalg cimport add_scaled, cholesky, dot, invert
from .vector cimport padded
from .whiten cimport Whitener

# A window without a usable solution grows by this factor until it has one.
cdef double WIDER = 1.5
# On a log or logit scale, a line this steep over one bandwidth is separation, not an estimate.
cdef double STEEPEST = 10


cdef class LocalEquations:
    """`order` sorts the rows by t, and `known` is the rest of eta. The subclasses, which are in
    windows.pyx, hold a window's rows and add them up."""

    def __cinit__(self, Whitener whitener not None, tuple family not None, t not None,
                  by not None, y not None, weights, known not None, order, clusters,
                  str kernel not None, int degree, bint symmetric):
        cdef int64_t n = whitener.w.n_rows
        cdef Arena arena = Arena()
        require(0 <= degree <= 1 and 0 < by.shape[1] < 1 << 10, "degree 0 or 1 and a regressor")
        require(n > 0 and type(self) is not LocalEquations, "rows, and a kind of window")
        self.arena, self.family, self.kernel = arena, read_family(family), read_kernel(kernel)
        self.n_rows, self.n_clusters, self.n_by = n, whitener.w.n_clusters, by.shape[1]
        self.size = self.n_by * (degree + 1)
        self.ld = padded(self.size + 1)
        self.t, self.by = arena.vector(t, n, "t"), arena.matrix(by, n, self.n_by, "by")
        self.y, self.known = arena.vector(y, n, "y"), arena.vector(known, n, "known")
        self.weights = arena.vector(weights, n, "weights")
        self.order = arena.index(order, n, n, "order")
        self.cluster = arena.index(clusters, n, whitener.w.n_clusters, "clusters")
        # Room for the widest window. Pages that no window reaches are never touched.
        self.slope, self.precision = arena.doubles(n), arena.doubles(n)
        self.residual, self.vector = arena.doubles(n), arena.doubles(4, self.ld)
        self.cross, self.jacobian = arena.doubles(self.ld, self.ld), arena.doubles(self.ld, self.ld)
        self.inverse = arena.doubles(self.ld, self.ld)

    cdef int64_t first_past(self, double at, double limit, bint inclusive) noexcept nogil:
        cdef int64_t middle, low = 0, high = self.n_rows
        cdef double gap
        while low < high:
            middle = (low + high) // 2
            gap = self.t[self.order[middle]] - at
            if gap < limit or (inclusive and gap == limit):
                low = middle + 1
            else:
                high = middle
        return low

    cdef void gather(self, double at, double width) noexcept nogil:
        """Makes this the window."""

    cdef void add_weighted_design(self) noexcept nogil:
        """Adds T' k T to the upper triangle of `cross`."""

    cdef void add_equations(self, const double* alpha, bint observed) noexcept nogil:
        """Adds the equations to `vector`, and their Jacobian to `cross`."""

    cdef void pull(self, const double* z, int64_t count, double* out) noexcept nogil:
        """A row for each column of z: minus the derivative of the equations in its coefficient."""

    cdef void row_effect(self, int64_t j, double* out) noexcept nogil:
        """The change in alpha for a unit of row j's Pearson residual."""

    cdef void add_loads(self, const double* loads, int64_t k, double* out) noexcept nogil:
        """Adds to k x rows the derivative of level' loads in each response."""

    cdef bint has_full_rank(self) noexcept nogil:
        cdef int64_t c, ld = self.ld
        memset(self.cross, 0, ld * ld * sizeof(double))
        self.add_weighted_design()
        for c in range(self.n_by, self.size):
            if not self.cross[c * ld + c] > 1e-12 * self.cross[(c - self.n_by) * (ld + 1)]:
                return False
        return cholesky(self.size, self.cross, ld, 1e-9, self.vector)

    cdef bint evaluate(self, const double* alpha, bint observed) noexcept nogil:
        """Leaves the equations in `vector` and the inverse of their Jacobian in `inverse`.

        The Jacobian is the expected one, or with `observed` the exact derivative.
        """
        cdef int64_t i, d = self.size, ld = self.ld
        memset(self.vector, 0, ld * sizeof(double))
        memset(self.cross, 0, ld * ld * sizeof(double))
        self.add_equations(alpha, observed)
        for i in range(d):
            memcpy(self.jacobian + i * d, self.cross + i * ld, d * sizeof(double))
        return isfinite(dot(d, self.vector, self.vector)) and invert(d, self.jacobian, self.inverse)

    cdef bint iterate(self, double* alpha) noexcept nogil:
        """Scoring from `alpha`, then Newton's method once near. False if there is no solution."""
        cdef int64_t i, j, d = self.size
        cdef double* step = self.vector + 2 * self.ld
        cdef double* before = self.vector + 3 * self.ld
        cdef double length, unit, last = 1e300
        cdef double known = 0
        cdef bint near = self.canonical, unit_free = is_unit_free(self.family.link)
        for j in range(0 if unit_free or is_linear(&self.family) else self.n):
            known += self.known[self.rows[j]] * self.known[self.rows[j]] / self.n
        for j in range(60):
            if not self.evaluate(alpha, near):
                if j == 0:
                    return False
                for i in range(d):
                    alpha[i] = 0.5 * (alpha[i] + before[i])
                near = False
                continue
            memcpy(before, alpha, d * sizeof(double))
            for i in range(d):
                step[i] = dot(d, self.inverse + i * d, self.vector)
            if is_linear(&self.family):
                add_scaled(d, 1, step, alpha)
                return True
            unit = 1 if unit_free else sqrt(known + dot(d, alpha, alpha))
            length = sqrt(dot(d, step, step)) / unit
            add_scaled(d, min(1.0, 3 / length), step, alpha)
            if near and length < 1e-8:
                for i in range(self.n_by, d):
                    if unit_free and fabs(alpha[i]) > STEEPEST:
                        return False
                return True
            near = length < 0.05 and (length < last or length < 1e-6)
            last = length
        return False

    def solve(self, const double[::1] nodes not None, double[::1] widths not None,
              double[:, ::1] alpha not None, const double[:, ::1] z not None):
        """Solves at each node from `alpha`, in place, widening `widths` where it must.

        Returns the derivative of alpha in the coefficients of z (nodes x alpha x z), which has a
        row for each. A node that has no solution at any width gets NaN.
        """
        cdef int64_t g, i, c, d = self.size, p = z.shape[0], n = nodes.shape[0]
        self.check(nodes, widths, alpha)
        require(z.shape[1] == self.n_rows, "a value of z for each row")
        result = np.zeros((n, d, p))
        cdef double[:, :, ::1] out = result
        cdef double[::1] pull = np.empty(self.ld * (p + 1)), start = np.empty(d)
        cdef double farthest
        with nogil:
            for g in range(n):
                memcpy(&start[0], &alpha[g, 0], d * sizeof(double))
                farthest = max(fabs(self.t[self.order[0]] - nodes[g]),
                               fabs(self.t[self.order[self.n_rows - 1]] - nodes[g]))
                while True:
                    self.gather(nodes[g], widths[g])
                    allow_interrupt(&self.spent, 50.0 * self.n * self.ld)
                    if self.has_full_rank() and self.iterate(&alpha[g, 0]):
                        break
                    if not widths[g] < 3 * farthest:
                        alpha[g, 0] = NAN
                        break
                    widths[g] *= WIDER
                    for i in range(d):
                        alpha[g, i] = start[i] if i < self.n_by else 0
                if p:
                    self.pull(&z[0, 0], p, &pull[0])
                for c in range(p):
                    for i in range(d):
                        out[g, i, c] = -dot(d, self.inverse + i * d, &pull[c * self.ld])
        return result

    cdef int check(self, const double[::1] nodes, const double[::1] widths,
                   const double[:, ::1] alpha) except -1:
        cdef int64_t g
        require(widths.shape[0] == alpha.shape[0] == nodes.shape[0], "one entry for each node")
        require(alpha.shape[1] == self.size, "one column for each local coefficient")
        for g in range(nodes.shape[0]):
            require(widths[g] > 0 and isfinite(nodes[g]), "finite nodes and positive widths")
        return 0

    def influence(self, const double[::1] nodes not None, const double[::1] widths not None,
                  const double[:, ::1] alpha not None, const double[:, ::1] picks not None,
                  double power):
        """Each cluster's term in picks @ alpha at each node (nodes x picks x clusters).

        The term is divided by (1 - the cluster's share of the local fit)^power.
        """
        cdef int64_t g, i, j, c, k = picks.shape[0], d = self.size, n = nodes.shape[0]
        self.check(nodes, widths, alpha)
        require(picks.shape[1] == d, "one column of picks for each local coefficient")
        result = np.zeros((n, k, self.n_clusters))
        cdef double[:, :, ::1] out = result
        cdef double[::1] share = np.zeros(self.n_clusters), effect = np.empty(d)
        with nogil:
            for g in range(n):
                self.gather(nodes[g], widths[g])
                allow_interrupt(&self.spent, 20.0 * self.n * self.ld)
                self.evaluate(&alpha[g, 0], False)
                for j in range(self.n):
                    i = self.cluster[self.rows[j]]
                    self.row_effect(j, &effect[0])
                    for c in range(k):
                        out[g, c, i] += self.residual[j] * dot(d, &picks[c, 0], &effect[0])
                    share[i] += self.slope[j] / self.n_by * dot(
                        self.n_by, &effect[0], self.by + self.rows[j] * self.n_by
                    )
                for j in range(self.n):
                    i = self.cluster[self.rows[j]]
                    for c in range(k if power and share[i] > 0 else 0):
                        out[g, c, i] *= (1 - min(share[i], 0.9)) ** -power
                    share[i] = 0
        return result

    def transposed(self, const double[::1] nodes not None, const double[::1] widths not None,
                   const double[:, ::1] alpha not None, const double[:, :, ::1] loads not None):
        """The derivative, in each response, of the sum over nodes of level' loads[node].

        This is the transposed smoother applied to `loads` (nodes x regressors x columns).
        """
        cdef int64_t g, k = loads.shape[2], n = nodes.shape[0]
        self.check(nodes, widths, alpha)
        require(loads.shape[0] == n and loads.shape[1] == self.n_by and k > 0, "loads by node")
        result = np.full((k, self.n_rows), 0.0)
        cdef double[:, ::1] out = result
        with nogil:
            for g in range(n):
                self.gather(nodes[g], widths[g])
                allow_interrupt(&self.spent, 20.0 * self.n * self.ld)
                self.evaluate(&alpha[g, 0], False)
                self.add_loads(&loads[g, 0, 0], k, &out[0, 0])
        return result.T
