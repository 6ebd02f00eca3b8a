"""Writes out the linear columns of a formula: every product of one column from each part."""

from libc.stdint cimport int64_t

from .arena cimport Arena, require

cdef enum:
    # The cells that are written at once, so that they stay in the cache from term to term.
    TILE_CELLS = 4096


cdef struct Part:
    # Row j has values[j], or if there is a table, that one's row with this number.
    const double* values
    const double* table
    int64_t width, n_levels
    bint is_first


cdef bint write_part(const Part* part, int64_t first, int64_t last, int64_t written, double* out,
                     int64_t ld) noexcept nogil:
    """Multiplies the `written` columns by each of the part's. False if a code has no level."""
    cdef int64_t a, b, j, width = part.width
    cdef const double* own
    if part.is_first and part.table == NULL and width == 1:
        for j in range(last - first):
            out[j * ld] = part.values[first + j]
        return True
    for j in range(first, last):
        if part.table == NULL:
            own = part.values + j * width
        elif 0 <= part.values[j] < part.n_levels:
            own = part.table + <int64_t> part.values[j] * width
        else:
            return False
        for b in range(width if part.is_first else 0):
            out[b] = own[b]
        for b in range(-1 if part.is_first else width - 1, -1, -1):
            for a in range(written):
                out[b * written + a] = out[a] * own[b]
        out += ld
    return True


def write_products(list products not None, double[:, ::1] out not None, int64_t first,
                   int64_t last):
    """Fills these rows. A product is a list of (values, table or None), of which the first one's
    columns change fastest."""
    cdef Arena arena = Arena()
    cdef int64_t k, start, stop, count = 0, column = 0, written, n = out.shape[0], ld = out.shape[1]
    cdef Part* parts = <Part*> arena.allocate(sum(map(len, products)), sizeof(Part))
    cdef Part* part
    cdef bint is_valid = True
    require(0 <= first <= last <= n, "a range of rows")
    for product in products:
        size = 1
        for k, (values, table) in enumerate(product):
            part, count = parts + count, count + 1
            part.is_first, part.width = k == 0, values.shape[1] if values.ndim == 2 else 1
            part.values = arena.vector(values.ravel(), n * part.width, "values")
            if table is not None:
                part.n_levels, part.width = table.shape
                part.table = arena.matrix(table, part.n_levels, part.width, "table")
            size *= <object> part.width
        require(0 < size <= ld - column and len(product) > 0, "room for the columns")
        column += size
    require(column == ld, "a product for each column")
    with nogil:
        stop = first
        while stop < last:
            start, stop = stop, min(stop + max(TILE_CELLS // max(ld, 1), 32), last)
            column = written = 0
            for k in range(count):
                if parts[k].is_first:
                    column, written = column + written, 1
                is_valid &= write_part(parts + k, start, stop, written, &out[start, column], ld)
                written *= parts[k].width
    require(is_valid, "codes of the levels")
