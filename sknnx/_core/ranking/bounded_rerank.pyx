"""Re-ranking by error bounds: exact distances for as few candidates as will do.

A scan of compressed rows offers each with a lower and an upper bound on its score. A query
keeps those whose lower bound is within the k-th least upper bound. At the end it measures
the k most promising, and then only those that can still beat the k-th exact distance. So
there is no depth to tune: more rows are re-ranked where codes are too coarse to order them.
"""

cimport cython
from libc.math cimport INFINITY, fabs
from libc.string cimport memset

from sknnx._core.distances.computer cimport EUCLIDEAN
from sknnx._core.ranking.heap cimport heap_clear, heap_sort, heap_write
from sknnx._core.ranking.rerank cimport rerank
from sknnx._core.simd cimport sk_prefetch


cdef inline int64_t prune(
    Candidates* candidates, int64_t first, double threshold
) noexcept nogil:
    """Drop the rows from `first` on that are certainly above the threshold."""
    cdef int64_t j, kept = first
    for j in range(first, candidates.count):
        candidates.ids[kept] = candidates.ids[j]
        candidates.lower[kept] = candidates.lower[j]
        candidates.upper[kept] = candidates.upper[j]
        kept += candidates.lower[j] <= threshold
    candidates.count = kept
    return kept


cdef inline int64_t move_to_front(Candidates* candidates, double cutoff) noexcept nogil:
    """Move the rows with upper bounds within the cutoff to the front; count them."""
    cdef int32_t* ids = candidates.ids
    cdef float* lower = candidates.lower
    cdef int64_t j, front = 0
    for j in range(candidates.count):
        if candidates.upper[j] <= cutoff:
            ids[front], ids[j] = ids[j], ids[front]
            lower[front], lower[j] = lower[j], lower[front]
            front += 1
    return front


@cython.final
cdef class BoundedReranker:
    """Candidates for each of ``queries``, which index the computer's queries and terms.

    ``terms`` turn distances into scores: see `Normalizer`. With a row filter, k is its
    ``n_fetched``, and fewer results are written.
    """

    def __init__(
        self,
        DistanceComputer computer,
        queries,
        terms,
        int64_t k,
        bint exact,
        bint repeats,
        row_filter=None,
    ):
        self.has_filter = row_filter is not None
        if self.has_filter:
            self.allowed = row_filter.allowed.view("u1")
        self.computer, self.queries, self.terms = computer, queries, terms
        self.k, self.has_repeats = k, repeats
        self.is_euclidean = computer.formula == EUCLIDEAN
        self.capacity = (4 * k + 256 if exact else 2 * k + 44) // 32 * 32
        self.n_bounds = (k + 7) // 8 * 8
        self.lookahead = max(4096 // computer.row_bytes, 1)
        self.arena, self.kernels = Arena(), computer.kernels
        cdef int64_t i, n = self.queries.shape[0]
        cdef int64_t size = 8 + self.n_bounds + 3 * self.capacity
        cdef float* memory = <float*>self.arena.take(4 * n * size)
        self.lists = <Candidates*>self.arena.take(n * sizeof(Candidates))
        self.best = <Neighbor*>self.arena.take(k * sizeof(Neighbor))
        cdef Candidates* candidates
        with nogil:
            for i in range(n):
                candidates = self.lists + i
                candidates.least_uppers = memory + i * size + 8
                candidates.ids = <int32_t*>(candidates.least_uppers + self.n_bounds)
                candidates.lower = <float*>(candidates.ids + self.capacity)
                candidates.upper = candidates.lower + self.capacity
                candidates.count = 0
                memset(candidates.ids, 255, 4 * self.capacity)
                self.clear_bounds(candidates)

    cdef void clear_bounds(self, Candidates* candidates) noexcept nogil:
        cdef int64_t j
        candidates.threshold = INFINITY
        (candidates.least_uppers - 1)[0] = -INFINITY
        for j in range(self.n_bounds):
            candidates.least_uppers[j] = INFINITY

    cdef void offer(self, int64_t i, int32_t row, float lower, float upper) noexcept nogil:
        cdef Candidates* candidates = self.lists + i
        cdef int64_t count = candidates.count
        # Past the count lie only rows that were ruled out, so a match there is harmless.
        if self.has_repeats and self.kernels.contains(
            candidates.ids, min(count // 64 * 64 + 64, self.capacity), row
        ):
            return
        candidates.ids[count] = row
        candidates.lower[count], candidates.upper[count] = lower, upper
        candidates.count = count + 1
        self.kernels.insert(candidates.least_uppers, self.n_bounds, upper)
        candidates.threshold = candidates.least_uppers[self.k - 1]
        if candidates.count == self.capacity:
            self.make_room(i)

    cdef void make_room(self, int64_t i) noexcept nogil:
        cdef Candidates* candidates = self.lists + i
        if 4 * prune(candidates, 0, candidates.threshold) <= 3 * self.capacity:
            return
        # The bounds are too loose to choose by, so replace them by exact distances.
        self.rerank_top(i, candidates.threshold, self.k)
        heap_sort(self.best, self.k)
        self.clear_bounds(candidates)
        cdef int64_t j
        cdef double score
        for j in range(self.k):
            candidates.ids[j] = self.best[j].index
            candidates.lower[j] = candidates.upper[j] = -INFINITY
            score = self.score(i, self.best[j].distance)
            candidates.least_uppers[j] = score + 2e-7 * fabs(score)  # Rounded up.
        candidates.count = self.k
        candidates.threshold = candidates.least_uppers[self.k - 1]

    cdef void write(
        self, int64_t i, double[:, ::1] distances, int64_t[:, ::1] indices
    ) noexcept nogil:
        """Re-rerank_top a query's candidates, and write its row of the results."""
        cdef int64_t j, k = distances.shape[1], query = self.queries[i]
        if self.has_filter:
            self.rerank_allowed(i, k)
        else:
            self.rerank_top(i, self.lists[i].threshold, self.k)
        if i + 1 < self.queries.shape[0]:  # Sorting leaves the memory bus idle.
            self.computer.prefetch_query(self.queries[i + 1])
            for j in range(0, 256, 16):
                sk_prefetch(self.lists[i + 1].least_uppers + j)
        heap_write(self.best, k, &distances[query, 0], &indices[query, 0])

    cdef void rerank_allowed(self, int64_t i, int64_t k) noexcept nogil:
        """Leave in `best` a smaller top k, of the rows that are allowed."""
        cdef Candidates* candidates = self.lists + i
        cdef double threshold = candidates.threshold
        cdef int64_t j, kept = 0, n_bounds = (k + 7) // 8 * 8
        self.clear_bounds(candidates)
        for j in range(candidates.count):
            if candidates.lower[j] <= threshold and self.allowed[candidates.ids[j]]:
                candidates.ids[kept] = candidates.ids[j]
                candidates.lower[kept] = candidates.lower[j]
                candidates.upper[kept] = candidates.upper[j]
                self.kernels.insert(candidates.least_uppers, n_bounds, candidates.upper[j])
                kept += 1
        candidates.count = kept if kept >= k else 0
        self.rerank_top(i, candidates.least_uppers[k - 1], k)

    cdef void rerank_top(self, int64_t i, double cutoff, int64_t k) noexcept nogil:
        """Leave the exact top k in `best`, measuring rows within the cutoff first."""
        cdef Candidates* candidates = self.lists + i
        cdef const int32_t* ids = candidates.ids
        cdef int64_t front = move_to_front(candidates, cutoff)
        heap_clear(self.best, k)
        self.computer.set_query(self.queries[i])
        rerank(self.computer, ids, front, self.lookahead, self.best, k, NULL)
        cdef double threshold = self.score(i, self.best[0].distance)
        cdef int64_t end = prune(candidates, front, threshold)
        rerank(self.computer, ids + front, end - front, self.lookahead, self.best, k, NULL)

    cdef double score(self, int64_t i, double distance) noexcept nogil:
        """An exact distance, on the scale of the scores."""
        cdef int64_t query = self.queries[i]
        if distance == INFINITY:
            return INFINITY
        if self.is_euclidean:
            distance *= distance
        return self.terms[query, 2] * distance + self.terms[query, 3]
