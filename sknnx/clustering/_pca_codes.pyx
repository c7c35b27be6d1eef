"""Heads into blocks and rows into fine codes; and the nearest of a few heads.

kernels/grid.h draws the layouts.
"""

cimport cython
from libc.math cimport INFINITY
from libc.stdint cimport int8_t, int16_t, int32_t, int64_t, uint8_t, uint16_t
from libc.string cimport memset

from sknnx._core.utils.memory cimport Arena
from sknnx._core.simd cimport current_kernels, sk_prefetch
from sknnx.clustering._simd cimport (
    SK_GRID_BLOCK,
    SK_GRID_OFFSET,
    SK_GRID_TILE,
    grid_kernels,
    sk_fine,
    sk_grid_blocks,
    sk_grid_kernels,
    sk_grid_probe,
)

cdef enum:
    BATCH = 4 * SK_GRID_TILE
    MOST_TO_RANK = 96  # Beyond this a radix sort beats comparing all pairs.


def place_heads(const float[:, ::1] heads, int8_t[:, ::1] out) -> None:
    cdef const sk_grid_kernels* kernels = grid_kernels()
    cdef int64_t i
    with nogil:
        for i in range(heads.shape[0]):
            kernels.place(&heads[i, 0], heads.shape[1], &out[i, 0])


def refine_rows(const float[:, ::1] vectors, uint8_t[:, ::1] out) -> None:
    cdef const sk_grid_kernels* kernels = grid_kernels()
    cdef int64_t i
    with nogil:
        for i in range(vectors.shape[0]):
            kernels.refine_row(&vectors[i, 0], vectors.shape[1], <sk_fine*>&out[i, 0])


def fill_blocks(
    const int8_t[:, ::1] placed,
    const int32_t[::1] ids,
    uint8_t[:, ::1] codes,
    uint16_t[::1] norms,
) -> None:
    """Give each slot the placed head of its row, or the origin if it has none."""
    cdef int64_t width = placed.shape[1], slot, j
    cdef const int8_t* head
    cdef uint8_t* column
    cdef int32_t squares
    with nogil:
        memset(&codes[0, 0], SK_GRID_OFFSET, ids.shape[0] * width)
        for slot in range(ids.shape[0]):
            if slot + 8 < ids.shape[0] and ids[slot + 8] >= 0:
                for j in range(0, width, 56):
                    sk_prefetch(&placed[ids[slot + 8], j])
            squares = 0
            if ids[slot] >= 0:
                head = &placed[ids[slot], 0]
                column = &codes[slot // SK_GRID_BLOCK, 2 * (slot % SK_GRID_BLOCK)]
                for j in range(width):
                    squares += head[j] * head[j]
                for j in range(0, width, 2):
                    column[j * SK_GRID_BLOCK] = head[j] + SK_GRID_OFFSET
                    column[j * SK_GRID_BLOCK + 1] = head[j + 1] + SK_GRID_OFFSET
            norms[slot] = squares


@cython.final
cdef class Ranker:
    """Orders the least of a row of scores."""

    cdef Arena arena
    cdef const sk_grid_kernels* kernels
    cdef int64_t n, k
    cdef int16_t* minima
    cdef int32_t* hits
    cdef int32_t* spare
    cdef float[MOST_TO_RANK + 8] keys

    def __init__(self, int64_t n, int64_t k):
        self.arena, self.kernels, self.n, self.k = Arena(), grid_kernels(), n, k
        self.minima = <int16_t*>self.arena.take(2 * n + 128)
        self.hits = <int32_t*>self.arena.take(4 * n)
        self.spare = <int32_t*>self.arena.take(4 * n + 32)

    cdef const int32_t* least(self, const int16_t* scores) noexcept nogil:
        """The positions of at least the k least, in order; earlier ones win ties."""
        cdef int16_t cut = self.kernels.cut(scores, self.n, self.k, self.minima)
        cdef int64_t h, count = self.kernels.under(scores, self.n, cut, self.n, self.hits)
        cdef int32_t[MOST_TO_RANK + 8] ranks
        if count == 1:
            return self.hits
        if count > MOST_TO_RANK:
            sort_by_byte(scores, 0, count, self.hits, self.spare)
            sort_by_byte(scores, 8, count, self.spare, self.hits)
            return self.hits
        for h in range(count):
            self.keys[h] = scores[self.hits[h]]
        for h in range(count, count + 8):
            self.keys[h] = INFINITY
        current_kernels().rank(self.keys, count, ranks)
        for h in range(count):
            self.spare[ranks[h]] = self.hits[h]
        return self.spare


cdef inline void sort_by_byte(
    const int16_t* scores, int shift, int64_t n, const int32_t* positions, int32_t* out
) noexcept nogil:
    cdef int32_t[256] places
    cdef int32_t total = 0
    cdef int64_t i
    cdef uint8_t byte
    memset(places, 0, sizeof(places))
    for i in range(n):
        places[<uint8_t>((scores[positions[i]] + 32768) >> shift)] += 1
    for i in range(256):
        places[i], total = total, total + places[i]
    for i in range(n):
        byte = (scores[positions[i]] + 32768) >> shift
        out[places[byte]] = positions[i]
        places[byte] += 1


def nearest_heads(
    const uint8_t[:, ::1] codes,
    const uint16_t[::1] norms,
    int64_t n,
    const float[:, ::1] heads,
    float[:, ::1] gaps,
    int32_t[:, ::1] labels,
) -> None:
    """Write each head's nearest of the n in some blocks, with half the squared gaps."""
    cdef Ranker ranker = Ranker(n, labels.shape[1])
    cdef int64_t width = heads.shape[1], stride = norms.shape[0] + 96
    cdef int64_t run = 2**14 // (SK_GRID_BLOCK * width) + 1  # Blocks that stay in cache.
    cdef int64_t first = 0, count, done, i, j
    cdef int8_t* query_codes = <int8_t*>ranker.arena.take(BATCH * 2 * width)
    cdef int16_t* scores = <int16_t*>ranker.arena.take(2 * BATCH * stride)
    cdef sk_grid_probe[BATCH] probes
    cdef sk_grid_blocks blocks
    cdef const int32_t* order
    with nogil:
        while first < heads.shape[0]:
            count, done = min(<int64_t>BATCH, heads.shape[0] - first), 0
            for i in range(count):
                ranker.kernels.aim(
                    &heads[first + i, 0], width, query_codes + 2 * width * i, probes + i
                )
            while done < codes.shape[0]:
                blocks.codes, blocks.norms = &codes[done, 0], &norms[done * SK_GRID_BLOCK]
                blocks.n_blocks, blocks.width = min(run, codes.shape[0] - done), width
                blocks.ahead, blocks.ahead_step, i = <size_t>blocks.codes, 0, 0
                while i < count:
                    ranker.kernels.scan(
                        &blocks,
                        probes + i,
                        min(<int64_t>SK_GRID_TILE, count - i),
                        scores + i * stride + done * SK_GRID_BLOCK,
                        stride,
                    )
                    i += SK_GRID_TILE
                done += run
            for i in range(count):
                order = ranker.least(scores + i * stride)
                for j in range(ranker.k):
                    labels[first + i, j] = order[j]
                    gaps[first + i, j] = scores[i * stride + order[j]] + probes[i].lack
            first += count


def score_pairs(
    const float[:, ::1] heads,
    const uint8_t[:, ::1] codes,
    const int32_t[:, ::1] slots,
    float[:, ::1] gaps,
) -> None:
    """Write half the squared gaps, as a scan sees them, from each head to its own slots."""
    cdef const sk_grid_kernels* kernels = grid_kernels()
    cdef int64_t width = heads.shape[1], i, j, c
    cdef Arena arena = Arena()
    cdef int8_t* code = <int8_t*>arena.take(width)
    cdef const uint8_t* column
    cdef int32_t slot, level, own, squares, product
    cdef double shrink
    with nogil:
        for i in range(heads.shape[0]):
            shrink, own = min(kernels.place(&heads[i, 0], width, code), 1e20), 0
            for c in range(width):
                own += code[c] * code[c]
            for j in range(slots.shape[1]):
                slot, squares, product = slots[i, j], 0, 0
                column = &codes[slot // SK_GRID_BLOCK, 2 * (slot % SK_GRID_BLOCK)]
                for c in range(width):
                    level = column[(c & -2) * SK_GRID_BLOCK + (c & 1)] - SK_GRID_OFFSET
                    squares += level * level
                    product += level * code[c]
                gaps[i, j] = (own * shrink + squares / shrink) / 2 - product + 2
