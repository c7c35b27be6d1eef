"""The loops of hash tables: putting rows in buckets, and query-directed multi-probe.

A table's key is a weighted sum of its hashes, so changing one hash is one addition. The
key's mixed bits pick a bucket; the few keys that share one only add candidates.

Each hash offers its other values at ascending costs, and a probe costs the sum of its
changes. With a table's hashes ordered by their cheapest change, every probe follows from
one that costs no more: raise the last change, move it to the next hash, or add the next
hash's. So one queue over all tables yields the probes in order (Lv and others, 2007).
"""

cimport cython
from libc.math cimport INFINITY, sqrt
from libc.stdint cimport int32_t, int64_t, uint64_t

from sknnx._core.ranking.vote_counter cimport VoteCounter, Bucket
from sknnx._core.ranking.bucket_queue cimport (
    BucketQueue, Entry, new_queue, queue_clear, queue_pop, queue_push
)
from sknnx._core.utils.memory cimport Arena
from sknnx._core.utils.random cimport below, scramble
from sknnx._core.simd cimport sk_prefetch

cdef double COSTLIEST = 2.5  # The most that a bucket may cost, as a multiple of the mean.
cdef int64_t FREE_ROWS = 32  # Counting so few costs no more than finding the bucket did.


cdef uint64_t* make_weights(Arena arena, int64_t length) except NULL:
    cdef uint64_t* weights = <uint64_t*>arena.take(8 * length)
    cdef int64_t j
    for j in range(length):
        weights[j] = scramble(j + 1) | 1
    return weights


cdef inline int64_t bucket_of(uint64_t key, int64_t n_buckets) noexcept nogil:
    return below(scramble(key), n_buckets)


def assign_buckets(
    const int64_t[:, ::1] hashes, int64_t n_buckets, int32_t[:, :] buckets
) -> None:
    """Write, for each table and row, the bucket of its run of the hashes."""
    cdef int64_t i, table, j, length = hashes.shape[1] // buckets.shape[0]
    cdef Arena arena = Arena()
    cdef const uint64_t* weights = make_weights(arena, length)
    cdef uint64_t key
    with nogil:
        for i in range(hashes.shape[0]):
            for table in range(buckets.shape[0]):
                key = 0
                for j in range(length):
                    key += weights[j] * hashes[i, table * length + j]
                buckets[table, i] = bucket_of(key, n_buckets)


def sort_by_bucket(
    const int32_t[::1] buckets, int32_t[::1] starts, int32_t[::1] rows
) -> None:
    """A counting sort of one table's rows. ``starts`` must be zero."""
    cdef int64_t i
    with nogil:
        for i in range(buckets.shape[0]):
            starts[buckets[i]] += 1
        for i in range(1, starts.shape[0]):
            starts[i] += starts[i - 1]
        for i in range(buckets.shape[0] - 1, -1, -1):
            starts[buckets[i]] -= 1
            rows[starts[buckets[i]]] = i


def merge_rows(
    const int32_t[::1] old_starts,
    const int32_t[::1] old_rows,
    const int32_t[::1] positions,
    const int32_t[::1] new_starts,
    const int32_t[::1] new_rows,
    int32_t[::1] starts,
    int32_t[::1] rows,
) -> None:
    """Join two parts of one table. Old rows move to ``positions``, or drop at -1."""
    cdef int64_t bucket, slot, size = 0, n_kept = rows.shape[0] - new_rows.shape[0]
    with nogil:
        for bucket in range(starts.shape[0] - 1):
            starts[bucket] = size
            for slot in range(old_starts[bucket], old_starts[bucket + 1]):
                if positions[old_rows[slot]] >= 0:
                    rows[size], size = positions[old_rows[slot]], size + 1
            for slot in range(new_starts[bucket], new_starts[bucket + 1]):
                rows[size], size = n_kept + new_rows[slot], size + 1
        starts[starts.shape[0] - 1] = size


cdef struct Probe:
    # The key and the cost leave out the last change, which is the `choice` of the hash at
    # `rank` in the table's order.
    uint64_t key
    float cost
    int32_t table, rank, choice


@cython.final
cdef class MultiProbe(VoteCounter):
    cdef const int32_t[:, ::1] starts
    cdef const int64_t[:, :, ::1] values
    cdef const float[:, :, ::1] costs
    cdef int64_t length, query, n_probes
    cdef int32_t* order
    cdef uint64_t* weights
    cdef Probe* probes
    cdef BucketQueue queue
    cdef bint skips_crowded

    def __init__(self, tables, computer, values, costs, int64_t n_buckets, skips_crowded):
        """If ``skips_crowded``, the most crowded of a query's buckets get no vote."""
        VoteCounter.__init__(self, computer, tables.rows.reshape(-1), n_buckets)
        self.starts, self.values, self.costs = tables.starts, values, costs
        self.skips_crowded = skips_crowded
        cdef int64_t most = 3 * n_buckets + 1
        self.length = self.values.shape[1] // self.starts.shape[0]
        self.order = <int32_t*>self.arena.take(4 * self.values.shape[1])
        self.weights = make_weights(self.arena, self.length)
        self.probes = <Probe*>self.arena.take(most * sizeof(Probe))
        self.queue = new_queue(self.arena, most)

    def locate(self, double radius, int64_t budget, int64_t[::1] found) -> None:
        """For each query, the first row within the radius, among ``budget``; or -1."""
        cdef int64_t query, i, slot, left
        with nogil:
            for query in range(found.shape[0]):
                self.n_buckets, found[query], left = 0, -1, budget
                self.gather(query)
                self.computer.set_query(query)
                for i in range(self.n_buckets):
                    slot = self.buckets[i].first
                    while slot < self.buckets[i].last and left > 0:
                        if self.computer.distance(self.rows[slot]) <= radius:
                            found[query], left = self.rows[slot], 0
                        slot, left = slot + 1, left - 1

    cdef void gather(self, int64_t query) noexcept nogil:
        cdef int64_t i, j, table, n_tables = min(self.starts.shape[0], self.max_buckets)
        cdef uint64_t key
        cdef Entry entry
        self.query, self.n_probes = query, 0
        queue_clear(&self.queue)
        for table in range(n_tables):
            key = 0
            for j in range(self.length):
                key += self.weights[j] * self.values[query, table * self.length + j, 0]
            self.visit(table, key)
            if self.max_buckets > n_tables and self.values.shape[2] > 1:
                self.sort_hashes(table)
                self.propose(Probe(key, 0, table, 0, 1))
        while self.n_buckets < self.max_buckets and self.queue.size:
            if self.stop[0]:
                break
            entry = queue_pop(&self.queue)
            self.follow(self.probes[entry.item], entry.cost)
        # By now the buckets' borders are in cache.
        cdef const int32_t* border
        cdef int64_t offset, n_opened = self.n_buckets
        for i in range(n_opened):
            border = &self.starts[self.buckets[i].first, self.buckets[i].last]
            offset = self.buckets[i].first * self.computer.n
            self.buckets[i] = Bucket(offset + border[0], offset + border[1])
        self.n_buckets = 0
        self.admit(0, n_tables)  # Apart, so that a query's copies always get votes.
        self.admit(n_tables, n_opened)

    cdef void admit(self, int64_t first, int64_t last) noexcept nogil:
        """Let a run of the opened buckets vote, but for those that cost far the most.

        A bucket's cost is its size, over the chance that it holds a neighbour. That
        chance falls by about the root of its rank in the order.
        """
        cdef int64_t i, size, n_filled = 0, n_own = self.starts.shape[0]
        cdef double total = 0
        for i in range(first, last):
            size = self.buckets[i].last - self.buckets[i].first
            total += size * sqrt(max(i, n_own))
            n_filled += size > 0
        cdef double limit = COSTLIEST * total / max(n_filled, 1)
        limit = limit if self.skips_crowded else INFINITY
        cdef Bucket bucket
        for i in range(first, last):
            bucket = self.buckets[self.n_buckets] = self.buckets[i]
            size = bucket.last - bucket.first
            self.n_buckets += (size > 0) & (
                (size <= FREE_ROWS) | (size * sqrt(max(i, n_own)) <= limit)
            )

    cdef inline void visit(self, int64_t table, uint64_t key) noexcept nogil:
        cdef int64_t bucket = bucket_of(key, self.starts.shape[1] - 1)
        sk_prefetch(&self.starts[table, bucket])
        self.add(table, bucket)

    cdef void sort_hashes(self, int64_t table) noexcept nogil:
        cdef int64_t j, hole, first = table * self.length
        cdef int32_t* order = self.order
        cdef float cost
        for j in range(first, first + self.length):
            hole, cost = j, self.costs[self.query, j, 1]
            while hole > first and self.costs[self.query, order[hole - 1], 1] > cost:
                order[hole], hole = order[hole - 1], hole - 1
            order[hole] = j

    cdef inline void propose(self, Probe probe) noexcept nogil:
        if probe.rank == self.length or probe.choice == self.values.shape[2]:
            return
        cdef int64_t which = self.order[probe.table * self.length + probe.rank]
        cdef float cost = probe.cost + self.costs[self.query, which, probe.choice]
        if cost < INFINITY:
            self.probes[self.n_probes] = probe
            queue_push(&self.queue, cost, self.n_probes)
            self.n_probes += 1

    cdef inline void follow(self, Probe probe, float cost) noexcept nogil:
        cdef int64_t first = probe.table * self.length
        cdef int64_t which = self.order[first + probe.rank]
        cdef const int64_t* values = &self.values[self.query, which, 0]
        cdef uint64_t change = <uint64_t>values[probe.choice] - <uint64_t>values[0]
        cdef uint64_t key = probe.key + self.weights[which - first] * change
        self.visit(probe.table, key)
        self.propose(
            Probe(probe.key, probe.cost, probe.table, probe.rank, probe.choice + 1)
        )
        self.propose(Probe(key, cost, probe.table, probe.rank + 1, 1))
        if probe.choice == 1:
            self.propose(Probe(probe.key, probe.cost, probe.table, probe.rank + 1, 1))
