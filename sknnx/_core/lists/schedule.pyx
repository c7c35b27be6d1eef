"""The order of a batch's scan: list by list, each for all the queries that probe it.

A query's route is the lists that it probes. This turns the routes inside out.
"""

cimport cython
from libc.string cimport memset


@cython.final
cdef class QueriesByList:
    def __init__(self, const int32_t[:, :] routes, const int64_t[::1] queries, layout):
        """A route may end early, with -1."""
        self.arena, self.starts, self.sizes = Arena(), layout.starts, layout.sizes
        cdef int64_t n_lists = self.sizes.shape[0], i, j, which
        cdef int64_t* ends = <int64_t*>self.arena.take(8 * (n_lists + 1))
        self.first = ends
        self.queries = <int32_t*>self.arena.take(4 * queries.shape[0] * routes.shape[1])
        with nogil:
            memset(ends, 0, 8 * (n_lists + 1))
            for i in range(queries.shape[0]):
                for j in range(routes.shape[1]):
                    if routes[queries[i], j] < 0:
                        break
                    ends[routes[queries[i], j]] += 1
            for which in range(n_lists):
                ends[which + 1] += ends[which]
            for i in range(queries.shape[0]):
                for j in range(routes.shape[1]):
                    which = routes[queries[i], j]
                    if which < 0:
                        break
                    ends[which] -= 1
                    self.queries[ends[which]] = i

    cdef int64_t next_list(self, int64_t which) noexcept nogil:
        """The first list from `which` on with rows and queries, or the number of lists."""
        while which < self.sizes.shape[0] and (
            self.n_queries(which) == 0 or self.sizes[which] == 0
        ):
            which += 1
        return which
