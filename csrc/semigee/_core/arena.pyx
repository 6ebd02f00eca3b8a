"""The boundary of the core: checked views of the caller's arrays, and owned workspace."""

from cpython.buffer cimport PyBuffer_IsContiguous
from cpython.memoryview cimport PyMemoryView_FromObject, PyMemoryView_GET_BUFFER
from libc.stdint cimport uintptr_t
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy, strcmp


cdef extern from "Python.h":
    const bint PY_LITTLE_ENDIAN


cdef int require(bint holds, str what) except -1:
    if not holds:
        raise ValueError(f"semigee core: expected {what}")
    return 0


cdef int64_t check_starts(const int64_t[::1] starts) except -1:
    """The largest cluster, after checking that the offsets rise strictly from zero."""
    cdef int64_t i, largest = 0
    cdef bint rising = True
    require(starts.shape[0] > 0 and starts[0] == 0, "cluster starts that begin at 0")
    with nogil:
        for i in range(starts.shape[0] - 1):
            if starts[i + 1] <= starts[i]:
                rising = False
                break
            largest = max(largest, starts[i + 1] - starts[i])
    require(rising, "strictly increasing cluster starts")
    return largest


cdef const Py_buffer* held_doubles(Arena arena, object array, int ndim, str name) except NULL:
    """By Python's own view, which is far quicker to make than a typed one."""
    held = PyMemoryView_FromObject(array)
    cdef const Py_buffer* view = PyMemoryView_GET_BUFFER(held)
    cdef const char* code = view.format
    code += code[0] == b"@" or code[0] == b"=" or code[0] == (b"<" if PY_LITTLE_ENDIAN else b">")
    if strcmp(code, b"d") or view.ndim != ndim or not PyBuffer_IsContiguous(view, b"C"):
        require(False, f"{name} as contiguous doubles in {ndim} dimensions")
    arena.views.append(held)
    return view


cdef class Arena:
    """Keeps every pointer it hands out valid for as long as it lives."""

    def __cinit__(self):
        self.views = []

    def __dealloc__(self):
        cdef void* block
        while self.last_block != NULL:
            block = self.last_block
            self.last_block = (<void**> block)[0]
            free(block)

    cdef void* allocate(self, int64_t count, int64_t size) except NULL:
        """Zeroed memory on a cache line. Each block begins with a link to the one before."""
        cdef void* block = NULL
        if count >= 0 and size >= 0 and <double> count * size < 2.0 ** 60:
            block = calloc(count * size + 72, 1)
        if block == NULL:
            raise MemoryError(f"semigee core: cannot allocate {count} x {size} bytes")
        (<void**> block)[0] = self.last_block
        self.last_block = block
        return <void*> ((<uintptr_t> block + 71) & ~(<uintptr_t> 63))

    cdef double* doubles(self, int64_t rows, int64_t columns=1) except NULL:
        return <double*> self.allocate(rows, columns * sizeof(double))

    cdef int64_t* indices(self, int64_t count) except NULL:
        return <int64_t*> self.allocate(count, sizeof(int64_t))

    cdef const double* vector(self, object array, int64_t size, str name) except? NULL:
        """The data of a contiguous float64 vector of this size; NULL for None."""
        if array is None:
            return NULL
        cdef const Py_buffer* view = held_doubles(self, array, 1, name)
        if view.shape[0] != size:
            require(False, f"{name} of length {size}, got {view.shape[0]}")
        return <const double*> view.buf if size else self.doubles(1)

    cdef const double* matrix(self, object array, int64_t rows, int64_t columns,
                              str name) except? NULL:
        """The data of a C-ordered float64 matrix of this shape; NULL for None."""
        if array is None:
            return NULL
        cdef const Py_buffer* view = held_doubles(self, array, 2, name)
        if view.shape[0] != rows or view.shape[1] != columns:
            require(False, f"{name} of shape ({rows}, {columns})")
        return <const double*> view.buf if rows and columns else self.doubles(1)

    cdef const double* padded_matrix(self, object array, int64_t rows, int64_t columns,
                                     str name) except? NULL:
        """A copy of such a matrix as a tile, whose rows are filled up to a multiple of 4."""
        cdef const double* given = self.matrix(array, rows, columns, name)
        cdef int64_t i, ld = (columns + 3) // 4 * 4
        if array is None:
            return NULL
        cdef double* copy = self.doubles(rows, ld)
        for i in range(rows):
            memcpy(copy + i * ld, given + i * columns, columns * sizeof(double))
        return copy

    cdef const int64_t* index(self, object array, int64_t size, int64_t limit,
                              str name) except NULL:
        """The data of a contiguous int64 vector whose entries all lie in [0, limit)."""
        cdef const int64_t[::1] view = array
        cdef int64_t i
        cdef bint inside = True
        if array is None or view.shape[0] != size:
            require(False, f"{name} of length {size}")
        with nogil:
            for i in range(size):
                inside &= 0 <= view[i] < limit
        if not inside:
            require(False, f"{name} within [0, {limit})")
        self.views.append(view)
        return &view[0] if size else self.indices(1)
