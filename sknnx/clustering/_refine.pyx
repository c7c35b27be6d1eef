"""From the rows whose heads passed to a query's neighbours.

Rounded fine codes give each row an interval, and `BoundedReranker` measures those that are left
a chance. Without such codes, every row is measured.
"""

cimport cython
from libc.math cimport INFINITY, sqrt
from libc.stdint cimport uint32_t
from libc.string cimport memset

from sknnx._core.ranking.heap cimport precedes
from sknnx._core.ranking.rerank cimport distance_in_turn
from sknnx.clustering._simd cimport grid_kernels, sk_fine

cdef enum:
    MOST_TO_RANK = 600  # Beyond this a heap beats comparing all pairs.

cdef float DEVIATIONS = 1.5  # Of a fine score's rounding, on either side.


@cython.final
cdef class Refiner:
    def __init__(self, lists, Q, BoundedReranker shortlists, int64_t most, found):
        """It takes ``most`` entries at a time, and writes the neighbours to ``found``."""
        self.arena, self.kernels, self.shortlists = Arena(), grid_kernels(), shortlists
        self.projector, self.fines = RowNormalizer(lists.normalizer, Q), lists.fines.codes
        self.are_rounded = lists.fines.are_rounded
        self.distances, self.indices = found
        self.vector = <float*>self.arena.take(4 * self.projector.width)
        self.code = <int16_t*>self.arena.take(2 * self.projector.width)
        self.rows = <int32_t*>self.arena.take(4 * most)
        self.seen = <int32_t*>self.arena.take(4 * (8 * most + 256))
        self.gaps = <double*>self.arena.take(8 * MOST_TO_RANK)
        self.keys = <float*>self.arena.take(4 * (MOST_TO_RANK + 8))
        self.ranks = <int32_t*>self.arena.take(4 * (MOST_TO_RANK + 8))
        self.ordered = <Neighbor*>self.arena.take(MOST_TO_RANK * sizeof(Neighbor))

    cdef void offer(self, int64_t i, const Entry* entries, int64_t count) noexcept nogil:
        """Take some entries of the query in place i of the batch."""
        cdef int64_t j, n = self.distinct(entries, count)
        cdef int64_t query = self.shortlists.queries[i]
        if self.are_rounded and self.shortlists.terms[query, 1] < INFINITY:
            self.offer_rounded(i, n)
            return
        for j in range(n):
            self.shortlists.offer(i, self.rows[j], -INFINITY, INFINITY)

    cdef void finish(self, int64_t i, const Entry* entries, int64_t count) noexcept nogil:
        """Take its last entries, and write its neighbours."""
        cdef bint are_all = self.shortlists.lists[i].count == 0 and count <= MOST_TO_RANK
        if are_all and not self.are_rounded and not self.shortlists.has_filter:
            self.measure_all(self.shortlists.queries[i], self.distinct(entries, count))
        else:
            self.offer(i, entries, count)
            self.shortlists.write(i, self.distances, self.indices)

    cdef int64_t distinct(self, const Entry* entries, int64_t count) noexcept nogil:
        """List each of the entries' rows once in `rows`, by open addressing."""
        cdef int64_t j, n = 0, size = 256, place
        cdef int32_t* seen = self.seen
        cdef int32_t row
        while size < 4 * count:
            size *= 2
        memset(seen, 255, 4 * size)
        for j in range(count):
            row = self.rows[n] = entries[j].row
            place = <uint32_t>(<uint32_t>row * <uint32_t>0x9e3779b9u) * size >> 32
            while (seen[place] >= 0) & (seen[place] != row):
                place = (place + 1) & (size - 1)
            n += seen[place] != row
            seen[place] = row
        return n

    cdef void offer_rounded(self, int64_t i, int64_t n) noexcept nogil:
        cdef int64_t j, width = self.projector.width, size = self.fines.shape[1]
        cdef int64_t lookahead = 3072 // size + 1
        for j in range(min(lookahead, n)):
            fetch(&self.fines[self.rows[j], 0], size)
        cdef double lack = self.projector.project(self.shortlists.queries[i], self.vector)
        cdef sk_fine own = self.kernels.refine_query(self.vector, width, self.code)
        cdef const sk_fine* fine
        cdef double score, noise, error
        for j in range(n):
            if j + lookahead < n:
                fetch(&self.fines[self.rows[j + lookahead], 0], size)
            fine = <const sk_fine*>&self.fines[self.rows[j], 0]
            score = lack + own.bias + fine.bias - 2.0 * own.step * fine.step * (
                self.kernels.fine_dot(fine, self.code, width)
            )
            # Rounding is uniform noise along the gap; for the query's, along the row.
            noise = <double>fine.step * fine.step
            error = (max(score, 0.0) + width * noise) * noise
            error += <double>own.step * own.step * max(fine.bias, 0.0)
            error = DEVIATIONS * sqrt(error / 3) + 2e-6 * (own.bias + fine.bias + lack)
            if score - error <= self.shortlists.lists[i].threshold:
                self.shortlists.offer(i, self.rows[j], score - error, score + error)

    cdef void measure_all(self, int64_t query, int64_t n) noexcept nogil:
        """Rank by float32 distances, without a branch; then mend the near ties."""
        cdef int64_t j, place, lookahead = self.shortlists.lookahead
        cdef Neighbor* ordered = self.ordered
        cdef Neighbor one
        self.shortlists.computer.set_query(query)
        for j in range(n):
            self.gaps[j] = distance_in_turn(
                self.shortlists.computer, self.rows, j, n, lookahead
            )
            self.keys[j] = <float>self.gaps[j]
        for j in range(n, n + 8):
            self.keys[j] = INFINITY
        self.shortlists.kernels.rank(self.keys, n, self.ranks)
        for j in range(n):
            ordered[self.ranks[j]] = Neighbor(self.gaps[j], self.rows[j])
        for j in range(1, n):
            one, place = ordered[j], j
            while place and precedes(one, ordered[place - 1]):
                ordered[place], place = ordered[place - 1], place - 1
            ordered[place] = one
        for j in range(self.distances.shape[1]):
            one = ordered[j] if j < n else Neighbor(INFINITY, -1)
            self.distances[query, j], self.indices[query, j] = one.distance, one.index
