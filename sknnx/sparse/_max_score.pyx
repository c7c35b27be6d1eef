"""MaxScore over `BlockMaxLists`, a tile at a time.

A query's terms go from the rarest to the commonest. The bar is the score of its k-th
best row so far. In each tile:

1. Add up the rare terms' lists, until the rest could not lift a row to the bar alone.
2. Keep the rows that the rest could still lift to it.
3. Look the other terms up for those rows only, dropping rows after each.
4. Raise the bar by the scores that are left, and shortlist their rows.

Scores are float32, with room for their rounding. They only ever rule rows out: the ruler
measures the shortlisted rows that are still at the bar in the end.
"""

cimport cython
from libc.math cimport INFINITY, fabs, sqrt
from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.string cimport memset

from sknnx._core.ranking.heap cimport (
    Neighbor,
    heap_clear,
    heap_offer,
    heap_sort,
    heap_write,
    precedes,
    replace_root,
)
from sknnx._core.utils.memory cimport Arena
from sknnx._core.distances.computer cimport COSINE, EUCLIDEAN, INNER_PRODUCT, DistanceComputer
from sknnx._core.simd cimport sk_prefetch
from sknnx.sparse._levels cimport level_of

from sknnx._core.utils.threads import stop_flag

# Adding a list up is cheaper than looking rows up in it, so step 1 goes on until the
# rest is under this share of the bar.
cdef double EAGERNESS = 0.75

cdef enum:
    SEED_ENTRIES = 32  # Read for a first bar, for each neighbour.
    SHORTLIST = 32  # Its room, for each neighbour.
    LOOKUP_COST = 8  # In entries added up.
    SWEEP_SPEED = 12  # Sweeping a tile's sums takes this many in the time of one entry.


cdef struct Term:
    float weight
    int64_t level
    const int32_t* slots
    const float* values
    const int32_t* cuts  # NULL for a short list.
    int64_t size
    int64_t first  # The entries in the present tile.
    int64_t last
    double cap  # The most that this term and the later ones add, by the lists' extremes.
    double norm  # That of their weights.


@cython.final
cdef class MaxScore:
    cdef const int64_t[::1] starts, query_starts
    cdef const int32_t[::1] ranks, slots, rows, by_norm, query_places
    cdef const float[::1] values, halves, least_halves
    cdef const float[:, ::1] extremes, reaches
    cdef const int32_t[:, ::1] cuts
    cdef const uint8_t[:, ::1] shares
    cdef const double[::1] squares, query_values
    cdef DistanceComputer computer
    cdef Arena arena
    cdef double scale, trust
    cdef int64_t k, tile_size, n_read
    cdef bint is_euclidean
    cdef const uint8_t* allowed  # By row; NULL if all are.

    # The query.
    cdef Term* terms
    cdef int64_t n_terms
    cdef int64_t own_row  # Left out, so that a fitted row can query as a stranger; or -1.
    cdef double norm, gain, rounding, bar
    cdef Neighbor* heap
    cdef Neighbor* sorter
    cdef Neighbor* floors  # The k best scores that rows surely have, negated.
    cdef Neighbor* shortlist  # Rows, with the best scores that they may have.
    cdef int64_t n_listed
    cdef uint8_t* is_held  # A bit for each row: whether the heap has it.

    # The tile.
    cdef int64_t tile, base, n_candidates
    cdef double slack
    cdef float* sums  # By slot, negated for `between`; all zero between steps.
    cdef int32_t* candidates
    cdef int32_t* places
    cdef float* scores

    def __init__(self, lists, DistanceComputer computer, queries, int64_t longest, int64_t k, trust):
        self.starts, self.ranks, self.slots = lists.starts, lists.ranks, lists.slots
        self.values, self.extremes, self.cuts = lists.values, lists.extremes, lists.cuts
        self.rows, self.reaches, self.shares = lists.rows, lists.reaches, lists.shares
        self.halves, self.least_halves = lists.halves, lists.least_halves
        self.by_norm, self.scale, self.tile_size = lists.by_norm, lists.scale, lists.tile
        self.squares = lists.squares
        self.query_starts, self.query_places, self.query_values = queries
        self.computer, self.k, self.trust, self.arena = computer, k, trust, Arena()
        self.is_euclidean = self.halves.shape[0] > 0
        cdef int64_t room = min(self.tile_size, computer.n) + 64
        self.terms = <Term*>self.arena.take((longest + 1) * sizeof(Term))
        self.heap = <Neighbor*>self.arena.take(k * sizeof(Neighbor))
        self.sorter = <Neighbor*>self.arena.take(max(longest, 2 * k) * sizeof(Neighbor))
        self.floors = <Neighbor*>self.arena.take(k * sizeof(Neighbor))
        self.shortlist = <Neighbor*>self.arena.take(SHORTLIST * k * sizeof(Neighbor))
        self.is_held = <uint8_t*>memset(
            self.arena.take(computer.n // 8 + 1), 0, computer.n // 8 + 1
        )
        self.sums = <float*>memset(self.arena.take(4 * room), 0, 4 * room)
        self.candidates = <int32_t*>self.arena.take(4 * room)
        self.places = <int32_t*>self.arena.take(4 * room)
        self.scores = <float*>self.arena.take(4 * room)

    cdef void aim(self, int64_t query) noexcept nogil:
        """Lay out a query's terms, and the bounds on each tail of them."""
        cdef int64_t first = self.query_starts[query], last = self.query_starts[query + 1]
        cdef int64_t entry, j, rank
        cdef double largest = 1e-300, squares = 0, weight
        cdef Term* term
        self.computer.set_query(query)
        heap_clear(self.heap, self.k)
        heap_clear(self.floors, self.k)
        heap_clear(self.sorter, last - first)
        self.n_terms, self.bar = 0, -INFINITY
        for entry in range(first, last):
            largest = max(largest, fabs(self.query_values[entry]))
        for entry in range(first, last):
            squares += (self.query_values[entry] / largest) ** 2
            if self.query_places[entry] >= 0 and self.query_values[entry] != 0:
                rank = self.ranks[self.query_places[entry]]
                heap_offer(self.sorter, last - first, -rank, entry)
                self.n_terms += 1
        heap_sort(self.sorter, last - first)
        self.norm = largest * sqrt(squares)
        self.gain = min(self.scale / self.norm, 1e300) if self.is_euclidean else 0.0
        self.rounding = (self.n_terms + 8) * 2.0 ** -23
        self.terms[self.n_terms].cap = self.terms[self.n_terms].norm = squares = 0
        self.terms[self.n_terms].level = 0
        for j in reversed(range(self.n_terms)):
            term, rank = self.terms + j, <int64_t>-self.sorter[j].distance
            weight = self.query_values[self.sorter[j].index] / self.norm
            squares += weight * weight
            term.weight, term.norm = weight, sqrt(squares)
            term.cap = term[1].cap + weight * self.extremes[rank, <int>(weight > 0)]
            term.level = level_of(rank, self.reaches.shape[1])
            term.slots = &self.slots[self.starts[rank]]
            term.values = &self.values[self.starts[rank]]
            term.size, term.last = self.starts[rank + 1] - self.starts[rank], 0
            term.cuts = &self.cuts[rank, 0] if rank < self.cuts.shape[0] else NULL
            sk_prefetch(term.slots)
            sk_prefetch(term.values)

    cdef inline bint is_barred(self, int64_t row) noexcept nogil:
        return row == self.own_row or (self.allowed != NULL and not self.allowed[row])

    cdef void measure(self, int64_t row) noexcept nogil:
        if self.is_barred(row) or self.is_held[row >> 3] >> (row & 7) & 1:
            return
        cdef Neighbor new = Neighbor(self.computer.distance(row), row)
        if precedes(new, self.heap[0]):
            self.release(self.heap[0].index)
            self.is_held[row >> 3] |= 1 << (row & 7)
            replace_root(self.heap, self.k, new)
            self.bar = max(self.bar, self.score_at(self.heap[0].distance))

    cdef inline void release(self, int64_t row) noexcept nogil:
        if row >= 0:
            self.is_held[row >> 3] &= ~(1 << (row & 7))

    cdef double score_at(self, double distance) noexcept nogil:
        """The least score that a row at this distance can have."""
        if self.norm < 1e-140:  # Its squares underflow, so no distance says anything.
            return -INFINITY
        if self.computer.formula == COSINE:
            return 1 - distance
        if self.computer.formula == INNER_PRODUCT:
            return -distance / self.norm / self.scale
        if self.computer.formula == EUCLIDEAN:
            distance *= distance
        distance *= 1 + 1e-9
        return (self.norm * (1 - 1e-9) - distance / self.norm) / 2 / self.scale

    cdef void seed(self) noexcept nogil:
        """Measure the rows with the largest products in the shortest lists."""
        cdef int64_t j, entry, budget = SEED_ENTRIES * self.k, n_seeds = 3 * self.k // 2
        cdef int64_t slot
        cdef float product
        cdef Term* term
        heap_clear(self.sorter, n_seeds)
        for j in range(self.n_terms):
            term = self.terms + j
            for entry in range(min(term.size, budget)):
                slot, product = term.slots[entry], term.weight * term.values[entry]
                if self.allowed == NULL or self.allowed[self.rows[slot]]:
                    heap_offer(self.sorter, n_seeds, -product, slot)
            budget -= term.size
        for j in range(n_seeds):
            if self.sorter[j].index >= 0:
                self.measure(self.rows[self.sorter[j].index])

    cdef void meet_copies(self) noexcept nogil:
        """Measure the rows that match the query's rarest term, as any copy of it does."""
        cdef Term* term = self.terms
        cdef double value = term.weight / self.gain if self.is_euclidean else term.weight
        cdef int64_t entry
        for entry in range(term.size):
            if self.heap[0].distance == 0:
                break
            if fabs(term.values[entry] - value) <= 1e-6 * fabs(value):
                self.measure(self.rows[term.slots[entry]])

    cdef inline double rest(self, int64_t j) noexcept nogil:
        """The most that the terms from j on add to any row of the tile."""
        cdef Term* term = self.terms + j
        return self.trust * min(term.cap, term.norm * self.reaches[self.tile, term.level])

    cdef inline void enter(self, Term* term) noexcept nogil:
        """Find the tile's part of a list."""
        cdef int64_t entry = term.last
        if term.cuts != NULL:
            term.first, term.last = term.cuts[self.tile], term.cuts[self.tile + 1]
            return
        while entry < term.size and term.slots[entry] < self.base:
            entry += 1
        term.first = entry
        while entry < term.size and term.slots[entry] < self.base + self.tile_size:
            entry += 1
        term.last = entry

    cdef inline void add_up(self, Term* term) noexcept nogil:
        cdef const int32_t* slots = term.slots
        cdef const float* values = term.values
        cdef float* sums = self.sums
        cdef float weight = term.weight
        cdef int64_t entry, base = self.base
        for entry in range(term.first, term.last):
            sums[slots[entry] - base] -= weight * values[entry]
        self.n_read += term.last - term.first

    cdef inline void clear(self, Term* term) noexcept nogil:
        cdef int64_t entry
        for entry in range(term.first, term.last):
            self.sums[term.slots[entry] - self.base] = 0

    cdef void visit(self, int64_t tile) noexcept nogil:
        self.tile, self.base = tile, tile * self.tile_size
        self.slack = self.rounding * self.reaches[tile, self.reaches.shape[1] - 1] + 1e-30
        self.slack += self.gain * 1e-44  # The least halves are subnormal.
        cdef double need = self.bar - self.slack
        cdef int64_t j = 0, n_entries = 0
        if self.is_euclidean:
            need += self.gain * self.least_halves[tile]
        if self.rest(0) < need:
            return
        while j < self.n_terms and (j == 0 or not self.rest(j) < EAGERNESS * need):
            self.enter(self.terms + j)
            self.add_up(self.terms + j)
            n_entries += self.terms[j].last - self.terms[j].first
            j += 1
        self.collect(j, n_entries, need - self.rest(j))
        self.sift(j)
        while self.n_candidates and j < self.n_terms:
            self.look_up(self.terms + j)
            j += 1
            self.sift(j)
        for j in range(self.n_candidates):
            self.admit(self.base + self.candidates[j], self.scores[j])

    cdef inline void admit(self, int64_t slot, double score) noexcept nogil:
        cdef double handicap = self.gain * self.halves[slot] if self.is_euclidean else 0.0
        cdef double best = score - handicap + self.slack
        if best < self.bar or self.is_barred(self.rows[slot]):
            return
        heap_offer(self.floors, self.k, handicap * (1 + 1e-6) + self.slack - score, slot)
        self.bar = max(self.bar, -self.floors[0].distance)
        self.shortlist[self.n_listed] = Neighbor(best, slot)
        self.n_listed += 1
        if self.n_listed == SHORTLIST * self.k:
            self.settle()

    cdef void settle(self) noexcept nogil:
        """Measure the shortlisted rows that are still at the bar."""
        cdef int64_t i
        for i in range(self.n_listed):
            if self.shortlist[i].distance >= self.bar:
                self.measure(self.rows[self.shortlist[i].index])
        self.n_listed = 0

    cdef void collect(self, int64_t n_terms, int64_t n_added, double least) noexcept nogil:
        """Move the sums above ``least`` to the candidates, and clear them all."""
        cdef int64_t j, entry, slot, n = 0, base = self.base
        cdef int64_t size = min(self.tile_size, self.computer.n - base)
        cdef float high = min(-least, 2.0), spent = 4 if high >= 0 else 0, score
        cdef float* sums = self.sums
        cdef int32_t* candidates = self.candidates
        cdef float* scores = self.scores
        cdef const int32_t* slots
        if SWEEP_SPEED * n_added > size and not spent:
            n = self.computer.kernels.between(sums, size, -INFINITY, high, candidates)
            for j in range(n):
                scores[j] = -sums[candidates[j]]
            memset(sums, 0, 4 * size)
        else:
            # A row in two lists comes twice, and must not pass the second time.
            for j in range(n_terms):
                slots = self.terms[j].slots
                for entry in range(self.terms[j].first, self.terms[j].last):
                    slot = slots[entry] - base
                    score, sums[slot] = sums[slot], spent
                    if score <= high:
                        candidates[n], scores[n] = slot, -score
                        n += 1
            for j in range(n_terms if spent else 0):
                self.clear(self.terms + j)
        self.n_candidates = n

    cdef void sift(self, int64_t j) noexcept nogil:
        """Drop the candidates that the terms from j on cannot lift to the bar."""
        cdef Term* term = self.terms + j
        cdef const uint8_t* shares = &self.shares[term.level, self.base]
        cdef double reach = self.reaches[self.tile, term.level]
        cdef double step = self.trust * term.norm * reach / 255
        cdef double cap = self.trust * term.cap, best
        cdef double need = self.bar - self.slack, gain = self.gain
        cdef const float* halves = &self.halves[self.base] if self.is_euclidean else NULL
        cdef int32_t* candidates = self.candidates
        cdef float* scores = self.scores
        cdef int64_t i, slot, n = 0
        for i in range(self.n_candidates):
            slot = candidates[i]
            best = scores[i] + min(cap, step * shares[slot])
            if halves:
                best -= gain * halves[slot]
            candidates[n], scores[n] = slot, scores[i]
            n += best >= need
        self.n_candidates = n

    cdef void look_up(self, Term* term) noexcept nogil:
        """Add one more term to the candidates' scores."""
        self.enter(term)
        cdef int64_t i, n = self.n_candidates
        cdef int32_t half, is_there, length = term.last - term.first, base = self.base
        cdef const int32_t* slots = term.slots + term.first
        cdef const int32_t* candidates = self.candidates
        cdef int32_t* places = self.places
        if length < LOOKUP_COST * n:
            self.add_up(term)
            for i in range(self.n_candidates):
                self.scores[i] -= self.sums[self.candidates[i]]
            self.clear(term)
            return
        # The binary searches go in step, so that their waits for memory overlap.
        for i in range(n):
            places[i] = 0
        while length > 1:
            half = length >> 1
            for i in range(n):
                is_there = slots[places[i] + half] - base <= candidates[i]
                places[i] += half & -is_there
            length -= half
        for i in range(n):
            is_there = slots[places[i]] - base == candidates[i]
            self.scores[i] += is_there * term.weight * term.values[term.first + places[i]]
        self.n_read += self.n_candidates

    cdef void meet_strangers(self) noexcept nogil:
        """Measure rows that may share no feature with the query, best first."""
        cdef int64_t i, row
        cdef double distance = self.computer.formula == COSINE
        for i in range(self.computer.n):
            row = self.by_norm[i] if self.is_euclidean else i
            if self.is_euclidean:
                distance = self.norm * self.norm + self.squares[row]
                if self.computer.formula == EUCLIDEAN:
                    distance = sqrt(distance)
            if not precedes(Neighbor(distance, row), self.heap[0]):
                break
            self.measure(row)


def walk_lists(
    lists,
    DistanceComputer computer,
    queries,
    int64_t first,
    double trust,
    double[:, ::1] distances,
    int64_t[:, ::1] indices,
    const int64_t[::1] own_rows = None,
    const uint8_t[::1] allowed = None,
) -> int:
    """Answer the queries from ``first`` on; return how many entries that read."""
    cdef const int64_t[::1] starts = queries.starts
    cdef const uint8_t[::1] stop = stop_flag()
    cdef int64_t i, j, longest = 0, k = distances.shape[1]
    for i in range(first, first + distances.shape[0]):
        longest = max(longest, starts[i + 1] - starts[i])
    cdef MaxScore walker = MaxScore(lists, computer, queries, longest, k, trust)
    if allowed is not None:
        walker.allowed = &allowed[0]
    with nogil:
        for i in range(distances.shape[0]):
            walker.own_row = -1 if own_rows is None else own_rows[first + i]
            walker.aim(first + i)
            walker.seed()
            if trust < 1 and walker.n_terms and computer.formula != INNER_PRODUCT:
                walker.meet_copies()  # A discounted bound could rule them out.
            for j in range(walker.reaches.shape[0] if walker.n_terms else 0):
                if not stop[0]:
                    walker.visit(j)
            if stop[0]:
                break
            walker.settle()
            walker.meet_strangers()
            for j in range(k):
                walker.release(walker.heap[j].index)
            heap_write(walker.heap, k, &distances[i, 0], &indices[i, 0])
    return walker.n_read
