"""One regression problem, and the walk over it in tiles of whole clusters."""

import numpy as np

from libc.string cimport memcpy, memset

from .arena cimport allow_interrupt, require
from .columns cimport Columns, add_coded, gather_uncoded, uncoded, write_rows
from .family cimport is_linear, link_of, pearson_rows, read_family, start_mean
from .splines cimport write_band
from .vector cimport padded, vec
from .whiten cimport (
    AUTOREGRESSIVE, EXCHANGEABLE, INDEPENDENT, TRIANGULAR, Whitener, hold_correlation, whiten_run,
    whiten_work,
)


cdef class Problem:
    """Columns, response, family and working correlation, checked against each other."""

    def __cinit__(self, Columns columns not None, Whitener whitener not None,
                  tuple family not None, y, weights, offset, double average=0,
                  bint free_correlation=False, bint free_dispersion=False, sizes=None,
                  int weighting=0, sampling=None, bint firth=False):
        cdef Model* m = &self.model
        cdef int64_t n = columns.matrix.n_rows
        require(whitener.w.n_rows == n, "cluster starts that end at the last row")
        require(not free_correlation or whitener.w.kind in (EXCHANGEABLE, AUTOREGRESSIVE),
                "a correlation that has moments in the core")
        self.arena = Arena()
        self.arena.views += [columns, whitener]
        m.matrix, m.whitening, m.family = columns.matrix, whitener.w, read_family(family)
        m.y = <const double*> self.arena.doubles(n) if y is None else self.arena.vector(y, n, "y")
        m.weights = self.arena.vector(weights, n, "weights")
        m.offset = self.arena.vector(offset, n, "offset")
        require(0 <= weighting <= 2 and (sampling is None) == (weighting == 0)
                and (sizes is None or weighting == 0), "a weighting that has its weights")
        m.weighting, m.sampling = <Weighting> weighting, self.arena.vector(sampling, n, "sampling")
        require(not firth or sizes is None, "no sums by size with Firth's term")
        m.average, m.firth = average, firth
        m.free_correlation, m.free_dispersion = free_correlation, free_dispersion
        if sizes is not None:
            m.n_sizes = len(sizes)
            m.sizes = self.arena.index(sizes, m.n_sizes, 1 << 62, "sizes")

    @property
    def has_bands(self):
        """Whether a pass can leave out the zeros of its curves."""
        return has_bands(&self.model)

    def point(self, coefficients not None, bint wants_meat=True, bread=None,
              bint knows_information=False):
        """The point of an ordinary pass at these coefficients."""
        result = np.zeros(point_size(&self.model))
        result[POINT_HEADER:POINT_HEADER + self.model.matrix.width] = coefficients
        cdef double[::1] out = result
        cdef Point* point = <Point*> &out[0]
        point.mode, point.wants_meat = SCORING, wants_meat
        point.knows_information = knows_information
        if bread is not None and self.model.firth:
            square = result[POINT_HEADER + self.model.matrix.ld:].reshape(self.model.matrix.ld, -1)
            square[:len(bread), :len(bread)], point.has_bread = bread.T, True
        point.dispersion = self.model.family.shape
        point.correlation = self.model.whitening.rho
        if self.model.whitening.kind == AUTOREGRESSIVE:
            point.correlation = self.model.whitening.decay
            point.alternating = self.model.whitening.alternating
        return result

    def rows(self, coefficients):
        """By row: the linear predictor, mean, slope over sd, 1 / sd and Pearson residual."""
        cdef Tile tile = new_tile(&self.model)
        cdef int64_t size
        result = np.empty((5, self.model.matrix.n_rows))
        cdef double[:, ::1] out = result
        tile.begin(&self.model, read_point(tile.arena, &self.model, self.point(coefficients)), 0)
        tile.leave_out_codes(&self.model.matrix)
        with nogil:
            while tile.advance(self.model.whitening.n_clusters):
                size = tile.n_rows * sizeof(double)
                memcpy(&out[0, tile.first_row], tile.eta, size)
                memcpy(&out[1, tile.first_row], tile.mean, size)
                memcpy(&out[2, tile.first_row], tile.slope, size)
                memcpy(&out[3, tile.first_row], tile.precision, size)
                memcpy(&out[4, tile.first_row], tile.residual, size)
        return result

    def cluster_scores(self, coefficients, int64_t first=0, last=None):
        """Each cluster's term of the estimating equations: of all, or of a run of them."""
        cdef Tile tile = new_tile(&self.model)
        cdef int64_t ld = self.model.matrix.ld
        cdef int64_t stop = self.model.whitening.n_clusters if last is None else last
        require(0 <= first <= stop <= self.model.whitening.n_clusters, "a run of clusters")
        result = np.empty((stop - first, ld))
        cdef double[:, ::1] out = result
        cdef const Point* point = read_point(tile.arena, &self.model, self.point(coefficients))
        tile.begin(&self.model, point, first)
        with nogil:
            while tile.advance(stop):
                tile.whiten_all(tile.a, ld)
                tile.score_clusters()
                memcpy(&out[tile.first - first, 0], tile.scores,
                       (tile.last - tile.first) * ld * sizeof(double))
        return result[:, :self.model.matrix.width]

    def variance_shares(self, coefficients, loadings not None, mixing, int64_t first, int64_t last):
        """With v = |whitened rows @ loadings @ any mixing|^2 by cluster: the sums of v and v^2."""
        cdef Tile tile = new_tile(&self.model)
        cdef int64_t i, j, k, n = self.model.matrix.width, ld = self.model.matrix.ld
        cdef int64_t rank = loadings.shape[1], count = rank if mixing is None else mixing.shape[1]
        cdef int64_t lr = padded(rank), lk = padded(count)
        require(rank > 0 and count > 0, "some loadings")
        tile.work = tile.arena.doubles(whiten_work(
            &self.model.whitening, max(TILE, self.model.whitening.max_size), lr
        ))
        require(0 <= first <= last <= self.model.whitening.n_clusters, "a run of clusters")
        cdef int64_t most = padded(max(TILE, self.model.whitening.max_size))
        cdef const double* spanning = tile.arena.padded_matrix(loadings, n, rank, "loadings")
        cdef const double* mixed = tile.arena.padded_matrix(mixing, rank, count, "mixing")
        cdef double* spanned = tile.arena.doubles(most, lr)
        cdef double* products = spanned if mixed == NULL else tile.arena.doubles(most, lk)
        cdef double* shares = tile.arena.doubles(lk)
        cdef double* row
        cdef double spent = 0
        result = np.zeros((2, count))
        cdef double[:, ::1] out = result
        point = self.point(coefficients)
        tile.begin(&self.model, read_point(tile.arena, &self.model, point), first)
        if tile.bands != NULL:
            tile.leave_out_curves(&self.model.matrix)
        with nogil:
            while tile.advance(last):
                allow_interrupt(&spent, 0.5 * tile.n_rows * lr * (ld + lk))
                vec.multiply(tile.n_rows, tile.model.matrix.width, tile.a, tile.model.matrix.ld,
                             spanning, lr, spanned)
                for k in range(tile.banded.n_curves if tile.banded != NULL else 0):
                    vec.band_times(tile.n_rows, tile.bands.values + 4 * k * tile.bands.rows,
                                   tile.bands.places + k * tile.bands.rows, spanning, lr, spanned)
                tile.whiten_all(spanned, lr)
                if mixed != NULL:
                    vec.multiply(tile.n_rows, rank, spanned, lr, mixed, lk, products)
                for i in range(tile.first, tile.last):
                    for j in range(offset_in_tile(tile, i), offset_in_tile(tile, i + 1)):
                        row = products + j * lk
                        for k in range(count):
                            shares[k] += row[k] * row[k]
                    for k in range(count):
                        out[0, k] += shares[k]
                        out[1, k] += shares[k] * shares[k]
                        shares[k] = 0
        return result


cdef const Point* read_point(Arena arena, const Model* model, point) except NULL:
    require(point is not None, "a point")
    return <const Point*> arena.vector(point, point_size(model), "point")


cdef inline bint is_plain(const Model* model) noexcept nogil:
    """Whether the mean is the linear predictor, and every slope and precision is 1."""
    return is_linear(&model.family) and model.weights == NULL


cdef CodedWork* new_workspace(Arena arena, const Model* model, int64_t rows) except NULL:
    cdef CodedWork* work = <CodedWork*> arena.allocate(1, sizeof(CodedWork))
    cdef int64_t width = model.matrix.coded_width, ld = uncoded(&model.matrix).ld
    cdef int64_t most = padded(min(width, model.whitening.max_size * model.matrix.n_coded))
    work.rest = arena.doubles((2 + model.n_sizes) * ld, ld)
    work.mixed = arena.doubles((2 + model.n_sizes) * width, ld)
    work.weighted = arena.doubles(rows, ld)
    work.local, work.products = arena.doubles(rows, most), arena.doubles(most, most)
    work.totals, work.scores = arena.doubles(most), arena.doubles(most)
    work.present, work.slots = arena.indices(most), arena.indices(width)
    work.columns = arena.indices(model.matrix.n_coded)
    work.values = arena.doubles(model.matrix.n_coded)
    return work


cdef bint has_bands(const Model* model) noexcept nogil:
    """Whether all its curves are cubic B-splines, and mostly zeros."""
    cdef const Matrix* m = &model.matrix
    cdef int64_t k, spared = m.width - m.intercept - m.n_linear - 4 * m.n_curves
    for k in range(m.n_curves):
        if m.curves[k].pieces == NULL or m.curves[k].pieces.order != 4 or m.curves[k].width < 4:
            return False
    return spared >= ZEROS_PER_BAND * m.n_curves > 0 and not (
        m.n_factors or model.weighting or model.firth
    )


cdef Bands* new_bands(Arena arena, const Matrix* m, int64_t rows) except NULL:
    cdef Bands* bands = <Bands*> arena.allocate(1, sizeof(Bands))
    cdef int64_t ld = padded(m.intercept + m.n_linear + 1)
    bands.rows, bands.places = rows, arena.indices(m.n_curves * rows)
    bands.values, bands.linear = arena.doubles(m.n_curves * rows, 4), arena.doubles(ld, ld)
    bands.mixed, bands.own = arena.doubles(m.width, ld), arena.doubles(m.width, 16)
    bands.narrow, bands.scaled = arena.doubles(TILE, ld), arena.doubles(TILE, m.ld)
    return bands


cdef Tile new_tile(const Model* model):
    cdef Tile tile = Tile()
    cdef int64_t j, ld = model.matrix.ld, rows = max(TILE, model.whitening.max_size)
    tile.arena = Arena()
    tile.a = tile.arena.doubles(rows + TILE, ld)
    tile.scores, tile.coefficients = tile.a + rows * ld, tile.arena.doubles(ld)
    tile.eta = tile.arena.doubles(5 * rows + whiten_work(&model.whitening, rows, ld))
    tile.mean, tile.slope = tile.eta + rows, tile.eta + 2 * rows
    tile.precision, tile.residual = tile.eta + 3 * rows, tile.eta + 4 * rows
    tile.work = tile.eta + 5 * rows
    if model.weighting or model.firth:
        tile.right = tile.arena.doubles(2 * rows + 2, ld)
    if model.matrix.n_coded:
        tile.coded = new_workspace(tile.arena, model, rows)
    if has_bands(model):
        tile.bands = new_bands(tile.arena, &model.matrix, rows)
    if is_plain(model):
        tile.mean = tile.eta
        for j in range(rows):
            tile.slope[j] = tile.precision[j] = 1
    return tile


cdef class Tile:
    """The workspace of one thread. `advance` loads the next clusters into it."""

    cdef void begin(self, const Model* model, const Point* point, int64_t first) noexcept nogil:
        cdef Whitening* w = &self.model.whitening
        self.model, self.point, self.last = model[0], point, first
        self.whole = self.banded = NULL
        memcpy(self.coefficients, coefficients_of(point), model.matrix.ld * sizeof(double))
        if model.free_dispersion:
            self.model.family.shape = point.dispersion
        if model.free_correlation:
            hold_correlation(w, point.correlation, point.alternating != 0)

    cdef void leave_out_codes(self, const Matrix* whole) noexcept nogil:
        """After `begin`: the coded columns will count in the predictor, but not be written."""
        cdef int64_t c
        self.whole, self.model.matrix = whole, uncoded(whole)
        gather_uncoded(whole, coefficients_of(self.point), self.coefficients)
        for c in range(self.model.matrix.width, self.model.matrix.ld):
            self.coefficients[c] = 0

    cdef void leave_out_curves(self, const Matrix* whole) noexcept nogil:
        """After `begin`, for a tile that has `bands`: the curves will be written there."""
        cdef Matrix* m = &self.model.matrix
        cdef int64_t c
        self.banded, m.n_curves, m.width = whole, 0, m.intercept + m.n_linear
        m.ld = padded(m.width + 1)
        for c in range(m.width, m.ld):
            self.coefficients[c] = 0

    cdef void add_bands(self) noexcept nogil:
        """Writes the bands of the tile's rows, and adds them to the linear predictor."""
        cdef int64_t k, at, column = self.model.matrix.width
        for k in range(self.banded.n_curves):
            at = k * self.bands.rows
            write_band(self.banded.curves + k, self.first_row, self.n_rows, column,
                       self.bands.values + 4 * at, self.bands.places + at)
            vec.band_dots(self.n_rows, self.bands.values + 4 * at, self.bands.places + at,
                          coefficients_of(self.point), self.eta)
            column += self.banded.curves[k].width

    cdef bint advance(self, int64_t stop) noexcept nogil:
        """Loads rows times slope over sd, with the Pearson residual as the last column.

        That column has any weights of one side, so the scores need nothing more.
        """
        cdef const Model* m = &self.model
        cdef const int64_t* starts = m.whitening.starts
        cdef int64_t j, n, row, ld = m.matrix.ld
        if self.last >= stop:
            return False
        self.first, row = self.last, starts[self.last]
        self.last += 1
        while self.last < stop and starts[self.last + 1] - row <= TILE:
            self.last += 1
        n = starts[self.last] - row
        self.first_row, self.n_rows = row, n
        cdef const double* y = m.y + row
        cdef const double* weights = m.weights + row if m.weights != NULL else NULL
        cdef bint starting = self.point.mode == STARTING

        write_rows(&m.matrix, row, n, self.a)
        vec.dots(n, self.a, ld, self.coefficients, self.eta)
        if self.banded != NULL:
            self.add_bands()
        if starting:
            for j in range(n):
                self.eta[j] = link_of(m.family.link, start_mean(
                    &m.family, y[j], weights[j] if weights != NULL else 1, m.average
                ))
        else:
            if self.whole != NULL:
                add_coded(self.whole, coefficients_of(self.point), row, n, self.eta)
            if m.offset != NULL:
                for j in range(n):
                    self.eta[j] += m.offset[row + j]
        if is_plain(m):
            for j in range(n):
                self.residual[j] = y[j] - self.eta[j]
        else:
            pearson_rows(&m.family, n, self.eta, y, weights, self.mean, self.slope, self.precision,
                         self.residual)
            vec.scale_rows(n, self.slope, self.a, ld)
            for j in range(self.banded.n_curves if self.banded != NULL else 0):
                vec.scale_rows(n, self.slope, self.bands.values + 4 * j * self.bands.rows, 4)
        if starting:
            for j in range(n):
                self.residual[j] += self.slope[j] * (
                    self.eta[j] - (m.offset[row + j] if m.offset != NULL else 0)
                )
        for j in range(n):
            self.a[j * ld + m.matrix.width] = self.residual[j]
        for j in range(n if m.weighting else 0):
            self.a[j * ld + m.matrix.width] *= m.sampling[row + j]
        return True

    cdef void whiten_all(self, double* a, int64_t ld) noexcept nogil:
        """Whitens any matrix that has the tile's rows."""
        whiten_run(&self.model.whitening, self.first, self.last, a, ld, self.work)

    cdef void score_clusters(self) noexcept nogil:
        """Fills `scores` from the whitened tile, a row for each cluster."""
        cdef int64_t ld = self.model.matrix.ld
        vec.combine_runs(self.last - self.first, self.model.whitening.starts + self.first,
                         self.a + self.model.matrix.width, ld, self.a, ld, self.scores)

    cdef const double* pulls(self) noexcept nogil:
        """The residuals times the inverse of a correlation that `has_pulls`. The scores follow
        from them, with no whitening."""
        cdef const Whitening* w = &self.model.whitening
        cdef const double* residual = self.residual
        cdef double* out = self.work
        cdef int64_t i, j, size = 0
        cdef double total, share = 0, within = 1 / (1 - w.rho)
        if w.kind == INDEPENDENT:
            return residual
        if w.kind == TRIANGULAR:
            # The spare places of a full tile's residuals are the first of the workspace.
            memset(self.residual + self.n_rows, 0, 4 * sizeof(double))
            for i in range(self.first, self.last):
                j = offset_in_tile(self, i)
                vec.lower_gram_times(size_of(&self.model, i), w.packed + w.offsets[i], residual + j,
                                     out + 4 + j)
            return out + 4
        for i in range(self.first, self.last):
            if size_of(&self.model, i) != size:
                size = size_of(&self.model, i)
                share = w.rho / (1 + (size - 1) * w.rho)
            total = 0
            for j in range(size):
                total += residual[j]
            for j in range(size):
                out[j] = within * (residual[j] - share * total)
            residual, out = residual + size, out + size
        return self.work
