"""Some of a model's rows as a model of their own: a draw of clusters, or those with a response."""

from libc.math cimport isnan
from libc.string cimport memcpy

from .arena cimport require
from .splines cimport Curve
from .subgroups cimport Member


cdef class Subset:
    """A copy of some of a model's rows, gathered cluster by cluster."""

    cdef void clear(self) noexcept nogil:
        self.model.whitening.n_clusters = self.model.whitening.n_rows = 0
        self.model.whitening.max_size = 0

    cdef void add(self, int64_t cluster, const double* y) noexcept nogil:
        """Adds the rows of a cluster at which y is not missing."""
        cdef int64_t row, count = self.model.whitening.n_clusters, n = self.starts[count]
        cdef int64_t* rows = self.rows
        for row in range(self.source.whitening.starts[cluster],
                         self.source.whitening.starts[cluster + 1]):
            rows[n] = row
            n += not isnan(y[row])
        if n > self.starts[count]:
            if self.source.whitening.offsets != NULL:
                self.offsets[count] = self.source.whitening.offsets[cluster]
            self.starts[count + 1] = n
            self.model.whitening.n_clusters, self.model.whitening.n_rows = count + 1, n
            self.model.whitening.max_size = max(self.model.whitening.max_size,
                                                n - self.starts[count])

    cdef const double* gather(self, const double* values, int64_t width) noexcept nogil:
        cdef int64_t j, c, n = self.model.whitening.n_rows
        cdef const int64_t* rows = self.rows
        cdef double* out = self.memory + self.used * self.capacity
        if values == NULL:
            return NULL
        self.used += width
        # Narrow rows go by columns, which spares a loop for each.
        for c in range(width if width <= 4 else 0):
            for j in range(n):
                out[j * width + c] = values[rows[j] * width + c]
        for j in range(n if width > 4 else 0):
            memcpy(out + j * width, values + rows[j] * width, width * sizeof(double))
        return out

    cdef const Model* build(self, const double* y) noexcept nogil:
        cdef const Model* source = self.source
        cdef Model* m = &self.model
        cdef int64_t k
        self.used = 0
        m.matrix.n_rows = m.whitening.n_rows
        m.matrix.x = self.gather(source.matrix.x, source.matrix.n_linear)
        for k in range(source.matrix.n_curves):
            m.matrix.curves[k] = source.matrix.curves[k]
            m.matrix.curves[k].x = self.gather(source.matrix.curves[k].x, 1)
            m.matrix.curves[k].z = self.gather(source.matrix.curves[k].z, 1)
            m.matrix.curves[k].by = self.gather(source.matrix.curves[k].by, 1)
        m.y, m.whitening.time = self.gather(y, 1), self.gather(source.whitening.time, 1)
        m.whitening.members = <const Member*> self.gather(
            <const double*> source.whitening.members, sizeof(Member) // sizeof(double)
        )
        m.sampling = self.gather(source.sampling, 1)
        m.weights, m.offset = self.gather(source.weights, 1), self.gather(source.offset, 1)
        return m


cdef Subset new_subset(const Model* source, int64_t rows, int64_t clusters):
    cdef Subset subset = Subset()
    cdef Arena arena = Arena()
    require(not source.matrix.n_factors, "no absorbed factors")
    subset.arena, subset.source, subset.model, subset.capacity = arena, source, source[0], rows
    subset.rows = arena.indices(rows + 1)
    subset.starts, subset.offsets = arena.indices(clusters + 1), arena.indices(clusters)
    subset.memory = arena.doubles(rows, source.matrix.n_linear + 3 * source.matrix.n_curves + 9)
    subset.model.matrix.curves = <Curve*> arena.allocate(source.matrix.n_curves, sizeof(Curve))
    subset.model.whitening.starts, subset.model.whitening.offsets = subset.starts, subset.offsets
    return subset
