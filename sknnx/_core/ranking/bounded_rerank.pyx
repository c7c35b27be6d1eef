"""From bounds on scores to true neighbours, measuring as few rows as will do.

Each query keeps the rows whose lower bound is under the k-th least upper bound. At the
end it measures the k most promising, and then only those whose lower bound still
beats the k-th true distance. So re-ranking has no size to tune: it grows by itself
where codes are too coarse to tell rows apart.
"""

cimport cython
from libc.math cimport INFINITY, fabs
from libc.string cimport memset

from sknnx._core.ranking.heap cimport heap_clear, heap_sort, heap_write
from sknnx._core.ranking.rerank cimport rerank
from sknnx._core.distances.computer cimport EUCLIDEAN
from sknnx._core.simd cimport sk_prefetch


cdef inline int64_t keep_under(
    Candidates* shortlist, int64_t first, double threshold
) noexcept nogil:
    """Drop the rows from `first` on that are certainly above the threshold."""
    cdef int64_t j, kept = first
    for j in range(first, shortlist.count):
        shortlist.ids[kept] = shortlist.ids[j]
        shortlist.lower[kept] = shortlist.lower[j]
        shortlist.upper[kept] = shortlist.upper[j]
        kept += shortlist.lower[j] <= threshold
    shortlist.count = kept
    return kept


cdef inline int64_t bring_forward(Candidates* shortlist, double bar) noexcept nogil:
    """Move the rows with upper bounds up to the bar to the front; return their count."""
    cdef int32_t* ids = shortlist.ids
    cdef float* lower = shortlist.lower
    cdef int64_t j, front = 0
    for j in range(shortlist.count):
        if shortlist.upper[j] <= bar:
            ids[front], ids[j] = ids[j], ids[front]
            lower[front], lower[j] = lower[j], lower[front]
            front += 1
    return front


@cython.final
cdef class BoundedReranker:
    """One shortlist for each of ``queries``, which index the ruler's and the terms.

    With a sieve, k is its reach, and the results are fewer.
    """

    def __init__(
        self, DistanceComputer computer, queries, terms, int64_t k, bint exact, bint repeats, row_filter=None
    ):
        self.has_filter = row_filter is not None
        if self.has_filter:
            self.allowed = row_filter.allowed.view("u1")
        self.computer, self.queries, self.terms = computer, queries, terms
        self.k, self.has_repeats = k, repeats
        self.squares = computer.formula == EUCLIDEAN
        self.capacity = (4 * k + 256 if exact else 2 * k + 44) // 32 * 32
        self.n_tightest = (k + 7) // 8 * 8
        self.lookahead = max(4096 // computer.row_bytes, 1)
        self.arena, self.kernels = Arena(), computer.kernels
        cdef int64_t i, n = self.queries.shape[0]
        cdef int64_t size = 8 + self.n_tightest + 3 * self.capacity
        cdef float* memory = <float*>self.arena.take(4 * n * size)
        self.lists = <Candidates*>self.arena.take(n * sizeof(Candidates))
        self.best = <Neighbor*>self.arena.take(k * sizeof(Neighbor))
        cdef Candidates* shortlist
        with nogil:
            for i in range(n):
                shortlist = self.lists + i
                shortlist.tightest = memory + i * size + 8
                shortlist.ids = <int32_t*>(shortlist.tightest + self.n_tightest)
                shortlist.lower = <float*>(shortlist.ids + self.capacity)
                shortlist.upper = shortlist.lower + self.capacity
                shortlist.count = 0
                memset(shortlist.ids, 255, 4 * self.capacity)
                self.clear_bounds(shortlist)

    cdef void clear_bounds(self, Candidates* shortlist) noexcept nogil:
        cdef int64_t j
        shortlist.threshold = INFINITY
        (shortlist.tightest - 1)[0] = -INFINITY
        for j in range(self.n_tightest):
            shortlist.tightest[j] = INFINITY

    cdef void offer(self, int64_t i, int32_t row, float lower, float upper) noexcept nogil:
        cdef Candidates* shortlist = self.lists + i
        cdef int64_t count = shortlist.count
        # Past the count lie only rows that were ruled out, so they may match too.
        if self.has_repeats and self.kernels.contains(
            shortlist.ids, min(count // 64 * 64 + 64, self.capacity), row
        ):
            return
        shortlist.ids[count] = row
        shortlist.lower[count], shortlist.upper[count] = lower, upper
        shortlist.count = count + 1
        self.kernels.insert(shortlist.tightest, self.n_tightest, upper)
        shortlist.threshold = shortlist.tightest[self.k - 1]
        if shortlist.count == self.capacity:
            self.make_room(i)

    cdef void make_room(self, int64_t i) noexcept nogil:
        cdef Candidates* shortlist = self.lists + i
        if 4 * keep_under(shortlist, 0, shortlist.threshold) <= 3 * self.capacity:
            return
        # The bounds are too loose to choose by, so let true distances stand in.
        self.settle(i)
        heap_sort(self.best, self.k)
        self.clear_bounds(shortlist)
        cdef int64_t j
        cdef double score
        for j in range(self.k):
            shortlist.ids[j] = self.best[j].index
            shortlist.lower[j] = shortlist.upper[j] = -INFINITY
            score = self.score(i, self.best[j].distance)
            shortlist.tightest[j] = score + 2e-7 * fabs(score)  # Rounded up.
        shortlist.count = self.k
        shortlist.threshold = shortlist.tightest[self.k - 1]

    cdef void settle(self, int64_t i) noexcept nogil:
        """Leave the shortlist's true top k in the heap `best`."""
        self.rank(i, self.lists[i].threshold, self.k)

    cdef void write(
        self, int64_t i, double[:, ::1] distances, int64_t[:, ::1] indices
    ) noexcept nogil:
        """Settle a query, into its row of the results."""
        cdef int64_t j, k = distances.shape[1], query = self.queries[i]
        if self.has_filter:
            self.settle_among(i, k)
        else:
            self.settle(i)
        if i + 1 < self.queries.shape[0]:  # Sorting leaves the memory bus idle.
            self.computer.prefetch_query(self.queries[i + 1])
            for j in range(0, 256, 16):
                sk_prefetch(self.lists[i + 1].tightest + j)
        heap_write(self.best, k, &distances[query, 0], &indices[query, 0])

    cdef void settle_among(self, int64_t i, int64_t k) noexcept nogil:
        """Leave in `best` a smaller top k, of the rows that are allowed."""
        cdef Candidates* shortlist = self.lists + i
        cdef double threshold = shortlist.threshold
        cdef int64_t j, kept = 0, n_tightest = (k + 7) // 8 * 8
        self.clear_bounds(shortlist)
        for j in range(shortlist.count):
            if shortlist.lower[j] <= threshold and self.allowed[shortlist.ids[j]]:
                shortlist.ids[kept] = shortlist.ids[j]
                shortlist.lower[kept] = shortlist.lower[j]
                shortlist.upper[kept] = shortlist.upper[j]
                self.kernels.insert(shortlist.tightest, n_tightest, shortlist.upper[j])
                kept += 1
        shortlist.count = kept if kept >= k else 0
        self.rank(i, shortlist.tightest[k - 1], k)

    cdef void rank(self, int64_t i, double front_bar, int64_t k) noexcept nogil:
        cdef Candidates* shortlist = self.lists + i
        cdef int64_t front = bring_forward(shortlist, front_bar)
        heap_clear(self.best, k)
        self.computer.set_query(self.queries[i])
        self.measure(shortlist.ids, 0, front, k)
        keep_under(shortlist, front, self.score(i, self.best[0].distance))
        self.measure(shortlist.ids, front, shortlist.count, k)

    cdef void measure(
        self, const int32_t* ids, int64_t first, int64_t last, int64_t k
    ) noexcept nogil:
        rerank(self.computer, ids + first, last - first, self.lookahead, self.best, k, NULL)

    cdef double score(self, int64_t i, double distance) noexcept nogil:
        """A true distance on the scale of the scores."""
        cdef int64_t query = self.queries[i]
        if distance == INFINITY:
            return INFINITY
        if self.squares:
            distance *= distance
        return self.terms[query, 2] * distance + self.terms[query, 3]
