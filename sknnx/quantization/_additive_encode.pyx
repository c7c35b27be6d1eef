"""Encoding when codewords interact: a step of beam search, and coordinate descent.

The squared error of a sum of codewords is, up to a constant, the sum of each one's own
cost and of twice the product of each pair. Both come from tables. In a table of cross
terms, row ``j * n_words + c`` has the products of codeword c of codebook j.
"""

from libc.math cimport INFINITY
from libc.stdint cimport int32_t, int64_t, uint16_t
from libc.string cimport memcpy

from sknnx._core.lists.sq_codes cimport cut_for
from sknnx._core.ranking.heap cimport Neighbor, heap_clear, heap_offer, heap_sort
from sknnx._core.utils.memory cimport Arena
from sknnx._core.simd cimport current_kernels, sk_kernels
from sknnx.quantization._simd cimport current_lookups, lk_kernels

import numpy as np


def extend_beams(
    const uint16_t[:, :, ::1] codes,
    const float[:, ::1] errors,
    const float[:, ::1] costs,
    const float[:, ::1] cross_terms,
    int64_t width,
) -> tuple:
    """Each row's best ``width`` codes that are one codeword longer, and their errors."""
    cdef int64_t n = codes.shape[0], n_old = codes.shape[1], m = codes.shape[2]
    cdef int64_t n_words = costs.shape[1], total = n_old * n_words, i, b, j, count
    found = np.empty((n, width, m + 1), np.uint16), np.empty((n, width), np.float32)
    cdef uint16_t[:, :, ::1] new_codes = found[0]
    cdef float[:, ::1] new_errors = found[1]
    cdef Arena arena = Arena()
    cdef float* scores = <float*>arena.take(4 * (total + 64))
    cdef float* minima = <float*>arena.take(8 * (width + 32))
    cdef int32_t* positions = <int32_t*>arena.take(4 * (total + 64))
    cdef const float** rows = <const float**>arena.take(sizeof(float*) * m)
    cdef Neighbor* heap = <Neighbor*>arena.take(width * sizeof(Neighbor))
    cdef const sk_kernels* kernels = current_kernels()
    cdef const lk_kernels* lookups = current_lookups()
    cdef float cut
    with nogil:
        for i in range(n):
            for b in range(n_old):
                for j in range(m):
                    rows[j] = &cross_terms[j * n_words + codes[i, b, j], 0]
                lookups.add_rows(
                    &costs[i, 0], rows, m, errors[i, b], n_words, scores + b * n_words
                )
            cut = cut_for(kernels, scores, total, width, minima)
            count = kernels.between(scores, total, -INFINITY, cut, positions)
            heap_clear(heap, width)
            for j in range(count):
                heap_offer(heap, width, scores[positions[j]], positions[j])
            heap_sort(heap, width)
            for b in range(width):
                j = max(heap[b].index, 0)
                if m:
                    memcpy(&new_codes[i, b, 0], &codes[i, j // n_words, 0], 2 * m)
                new_codes[i, b, m], new_errors[i, b] = j % n_words, heap[b].distance
    return found


def descend(
    uint16_t[:, ::1] codes,
    const float[:, :, ::1] costs,
    const float[:, :, ::1] cross_terms,
    const float[:, :, ::1] along,
    const float[::1] targets,
    float excess,
    int n_sweeps,
) -> None:
    """Lower the squared error plus ``excess`` times that along one direction a row.

    ``along`` has the codewords' components in that direction, and ``targets`` the rows'.
    Orthogonal codebooks need no cross_terms; others have one table each.
    """
    cdef int64_t n_books = codes.shape[1], n_words = costs.shape[2], i, m, j, n_rows
    cdef Arena arena = Arena()
    cdef float* scores = <float*>arena.take(4 * n_words)
    cdef const float** rows = <const float**>arena.take(sizeof(float*) * n_books)
    cdef const lk_kernels* lookups = current_lookups()
    cdef bint interact = cross_terms is not None
    cdef const float* own
    cdef float rest
    with nogil:
        for _ in range(n_sweeps):
            for m in range(n_books):
                for i in range(codes.shape[0]):
                    rest, n_rows, own = targets[i], 0, &costs[i, m, 0]
                    for j in range(n_books):
                        if j != m:
                            rest -= along[i, j, codes[i, j]]
                        if j != m and interact:
                            rows[n_rows] = &cross_terms[m, j * n_words + codes[i, j], 0]
                            n_rows += 1
                    if interact:
                        lookups.add_rows(own, rows, n_rows, 0, n_words, scores)
                        own = scores
                    codes[i, m] = lookups.cheapest(
                        own, &along[i, m, 0], rest, excess, n_words
                    )
