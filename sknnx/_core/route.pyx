"""The nearest centroids of many vectors: for k-means, assignment and routing alike.

Centroids are ranked by their scanned scores. Only where the margin is large beside the
score, as among far-apart groups or in few dimensions, does float32 settle it.
"""

from libc.math cimport INFINITY
from libc.stdint cimport int8_t, int32_t, int64_t

from sknnx._core.codes cimport Bounds, Lists, cut_for
from sknnx._core.heap cimport Neighbor, heap_clear, heap_offer, heap_sort
from sknnx._core.memory cimport Arena
from sknnx._core.simd cimport SK_MAX_TILE, sk_blocks, sk_code_size, sk_probe

# The largest share of a score that the gap between its bounds may be.
cdef double PRECISION = 0.15
cdef enum:
    BATCH = 4 * SK_MAX_TILE


cdef inline void offer_hits(
    Lists table,
    const float[:, ::1] centroids,
    const float* vector,
    const float* scores,
    Bounds bounds,
    const int32_t* hits,
    int64_t n_hits,
    Neighbor* heap,
    int64_t k,
) noexcept nogil:
    cdef int64_t h, c
    cdef double score, gap
    for h in range(n_hits):
        c = hits[h]
        score = scores[c] + bounds.base
        gap = bounds.spread + bounds.spread_per_step * table.steps[c]
        if table.is_product or gap < PRECISION * score:
            score += gap / 2
        elif score <= heap[0].distance:
            score = max(
                table.kernels.squared_distance(vector, &centroids[c, 0], table.width),
                score,
            )
        heap_offer(heap, k, score, c)


def nearest_centroids(
    lists,
    const float[:, ::1] centroids,
    const float[:, ::1] vectors,
    int32_t[:, ::1] out,
) -> None:
    """Write each vector's nearest centroids in order. `lists` holds their codes."""
    cdef Lists table = Lists(lists)
    cdef int64_t n = centroids.shape[0], stride = table.ids.shape[0], k = out.shape[1]
    cdef int64_t code_size = sk_code_size(table.width), first = 0, count, done, i, j
    cdef Arena arena = Arena()
    cdef int8_t* codes = <int8_t*>arena.take(BATCH * code_size)
    cdef float* all_scores = <float*>arena.take(4 * BATCH * stride)
    cdef float* minima = <float*>arena.take(4 * stride)
    cdef int32_t* hits = <int32_t*>arena.take(4 * stride + 4)
    cdef Neighbor* heap = <Neighbor*>arena.take(k * sizeof(Neighbor))
    cdef sk_probe[BATCH] probes
    cdef Bounds[BATCH] bounds
    cdef sk_blocks blocks
    cdef const float* scores
    cdef float low, high
    with nogil:
        while first < vectors.shape[0]:
            count = min(<int64_t>BATCH, vectors.shape[0] - first)
            for i in range(count):
                bounds[i] = table.prepare(
                    &vectors[first + i, 0], 0, False, codes + i * code_size, probes + i
                )
            done = 0
            while done < n:
                blocks = table.blocks(done, min(table.tile_size, n - done))
                for j in range((count + SK_MAX_TILE - 1) // SK_MAX_TILE):
                    i = j * SK_MAX_TILE
                    table.kernels.scan(
                        &blocks,
                        probes + i,
                        min(<int64_t>SK_MAX_TILE, count - i),
                        all_scores + i * stride + done,
                        stride,
                    )
                done += table.tile_size
            for i in range(count):
                scores = all_scores + i * stride
                heap_clear(heap, k)
                low, high = -INFINITY, cut_for(table.kernels, scores, n, k, minima)
                for _ in range(2):
                    offer_hits(
                        table,
                        centroids,
                        &vectors[first + i, 0],
                        scores,
                        bounds[i],
                        hits,
                        table.kernels.between(scores, n, low, high, hits),
                        heap,
                        k,
                    )
                    low, high = high, heap[0].distance - bounds[i].base
                heap_sort(heap, k)
                for j in range(k):
                    out[first + i, j] = heap[j].index
            first += count
