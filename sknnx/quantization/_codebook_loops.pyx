"""Inner loops over codebooks: assigning, decoding, look-up tables, the loss's gradient."""

cimport cython
from libc.stdint cimport int32_t, int64_t, uint16_t
from libc.string cimport memcpy, memset

from sknnx._core.utils.memory cimport Arena
from sknnx._core.simd cimport current_kernels, sk_kernels
from sknnx.quantization._simd cimport current_lookups, lk_books, lk_kernels

import numpy as np


cdef inline void add(float* total, const float* part, int64_t n) noexcept nogil:
    cdef int64_t j
    for j in range(n):
        total[j] += part[j]


@cython.final
cdef class CodebooksView:
    cdef const float[:, ::1] words
    cdef const int64_t[::1] starts, bounds
    cdef int64_t n_books, width

    def __init__(self, books):
        self.words, self.starts, self.bounds = books.words, books.starts, books.bounds
        self.n_books, self.width = len(books.starts), books.width

    cdef inline int64_t length(self, int64_t m) noexcept nogil:
        return self.bounds[m + 1] - self.bounds[m]

    cdef inline void add_words(self, const uint16_t* code, float* out) noexcept nogil:
        cdef int64_t m
        for m in range(self.n_books):
            add(out + self.starts[m], &self.words[code[m], self.bounds[m]], self.length(m))


def assign(
    books,
    const float[:, ::1] halves,
    const float[:, ::1] vectors,
    uint16_t[:, ::1] codes,
) -> None:
    """Write each codebook's nearest codeword, given half the codewords' squared norms."""
    cdef CodebooksView own = CodebooksView(books)
    cdef Arena arena = Arena()
    cdef float* scratch = <float*>arena.take(64 * own.width)
    cdef const lk_kernels* kernels = current_lookups()
    cdef int32_t[16] labels
    cdef int64_t first = 0, count, m, i
    with nogil:
        while first < vectors.shape[0]:
            count = min(vectors.shape[0] - first, 16)
            for m in range(own.n_books):
                kernels.nearest(
                    &vectors[first, own.starts[m]], count, vectors.shape[1], own.length(m),
                    &own.words[0, own.bounds[m]], own.words.shape[1],
                    &halves[m, 0], halves.shape[1], scratch, labels,
                )
                for i in range(count):
                    codes[first + i, m] = labels[i]
            first += count


def decode(books, const uint16_t[:, ::1] codes) -> np.ndarray:
    cdef CodebooksView own = CodebooksView(books)
    vectors = np.zeros((codes.shape[0], own.width), np.float32)
    cdef float[:, ::1] out = vectors
    cdef int64_t i
    with nogil:
        for i in range(codes.shape[0]):
            own.add_words(&codes[i, 0], &out[i, 0])
    return vectors


def pull(
    books,
    const uint16_t[:, ::1] codes,
    const float[:, ::1] targets,
    const float[:, ::1] directions,
    float excess,
    const float[::1] weights,
) -> tuple:
    """The sum of ``weight * (|r|^2 + excess * <r, direction>^2)`` over the residuals r,
    and minus half its gradient by the codewords. Any of the three arrays may be None.
    """
    cdef CodebooksView own = CodebooksView(books)
    slopes = np.zeros_like(books.words)
    cdef float[:, ::1] out = slopes
    cdef const sk_kernels* kernels = current_kernels()
    cdef int64_t d = own.width, padded = (d + 7) // 8 * 8, i, j, m
    cdef Arena arena = Arena()
    cdef float* residual = <float*>arena.take(4 * padded)
    cdef float* axis = <float*>arena.take(4 * padded)
    cdef float along, weight
    cdef double total = 0, loss
    cdef bint has_targets = targets is not None, has_weights = weights is not None
    cdef bint has_directions = directions is not None
    with nogil:
        memset(axis, 0, 4 * padded)
        for i in range(codes.shape[0]):
            memset(residual, 0, 4 * padded)
            own.add_words(&codes[i, 0], residual)
            for j in range(d):
                residual[j] = -residual[j]
            if has_targets:
                add(residual, &targets[i, 0], d)
            loss = kernels.dot(residual, residual, padded)
            if has_directions:
                memcpy(axis, &directions[i, 0], 4 * d)
                along = kernels.dot(residual, axis, padded)
                loss += <double>excess * along * along
                for j in range(d):
                    residual[j] += excess * along * axis[j]
            if has_weights:
                weight = weights[i]
                loss *= weight
                for j in range(d):
                    residual[j] *= weight
            total += loss
            for m in range(own.n_books):
                j = own.bounds[m]
                add(&out[codes[i, m], j], residual + own.starts[m], own.length(m))
    return total, slopes


def tabulate(
    books,
    const float[:, ::1] columns,
    const float[:, ::1] queries,
    float gain,
    const float[:, ::1] own,
) -> np.ndarray:
    """``own + gain * <query, codeword>`` for each query, codebook and codeword."""
    cdef CodebooksView plain = CodebooksView(books)
    cdef lk_books layout = lk_books(
        &columns[0, 0], &plain.starts[0], &plain.bounds[0], plain.n_books, columns.shape[1]
    )
    tables = np.empty((queries.shape[0], layout.n_books, layout.n_words), np.float32)
    cdef float[:, :, ::1] out = tables
    cdef const float* constants = NULL
    if own is not None:
        constants = &own[0, 0]
    cdef const lk_kernels* kernels = current_lookups()
    cdef int64_t i
    with nogil:
        for i in range(queries.shape[0]):
            kernels.tabulate(&layout, &queries[i, 0], gain, constants, &out[i, 0, 0])
    return tables


def sum_tables(
    const float[:, :, ::1] tables, const uint16_t[:, ::1] codes, double[:, :] out
) -> None:
    """Add up each query's look-ups for each code."""
    cdef int64_t query, i, m
    cdef double total
    with nogil:
        for query in range(tables.shape[0]):
            for i in range(codes.shape[0]):
                total = 0
                for m in range(codes.shape[1]):
                    total += tables[query, m, codes[i, m]]
                out[query, i] = total
