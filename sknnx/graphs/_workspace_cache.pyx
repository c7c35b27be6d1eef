"""Scratch space that outlives a call, so that a few queries need no set-up.

A graph index keeps a pool of workspaces for each k that it was lately asked for. A pool
serves only the parameters and the id map that it was made for, and its workspaces check the
queries as they load them. This is compiled because a walk pushes the interpreter out of the
processor's cache, which makes each line of Python costly.
"""

cimport cython
cimport numpy as cnp

import numpy as np

from sknnx._core.distances.computer import is_counting
from sknnx._core.distances.row_reader import is_readable
from sknnx.graphs._query import Batch, QueryWorkspace

cnp.import_array()

cdef Py_ssize_t MOST_RESULTS = 2**20  # A call for more does not notice its set-up.
cdef Py_ssize_t MOST_POOLS = 4
cdef tuple SETTINGS = (
    "beam_width", "target_recall", "n_jobs", "verbose", "feature_names_in_"
)


@cython.final
cdef class WorkspacePool:
    """For a searcher's state and one k. ``cost`` is that of one query."""

    cdef list settings, idle
    cdef object graph, id_map, ids
    cdef Py_ssize_t k, d
    cdef double width, cost

    def __init__(self, dict state, k, width, cost):
        self.settings, self.idle = [state.get(name) for name in SETTINGS], []
        self.graph, self.id_map = state["_dynamic"].index.graph, state["_dynamic"].id_map
        self.ids, self.d = self.id_map.ids, self.graph.nodes.X.shape[1]
        self.k, self.width, self.cost = k, width, cost

    cdef bint serves(self, dict state, id_map) except -1:
        cdef Py_ssize_t i
        for i in range(len(SETTINGS)):
            if state.get(SETTINGS[i]) is not self.settings[i]:
                return False
        return id_map is self.id_map

    cdef take(self):
        if self.idle:  # The GIL is held from here to the pop.
            return self.idle.pop()
        return QueryWorkspace(self.graph, self.k, self.width).detached()

    cdef answer_one(self, Q):
        workspace = self.take()
        found = workspace.answer_one(Q)
        self.idle.append(workspace)
        return found

    cdef answer_all(self, Q, workers):
        batch = Batch(Q, self.k)

        def solve(part):
            workspace = self.take()
            workspace.answer_part(batch, part)
            self.idle.append(workspace)

        workers.map(solve, len(Q), self.cost)
        return None if batch.is_doubtful else batch.found


@cython.final
cdef class WorkspaceCache:
    cdef dict pools  # By k, the oldest first. Threads replace it, and never edit it.

    def __init__(self):
        self.pools = {}

    def add(self, WorkspacePool pool) -> WorkspacePool:
        pools = {**self.pools, pool.k: pool}
        if len(pools) > MOST_POOLS:
            del pools[next(iter(pools))]
        self.pools = pools
        return pool


def answer_from_cache(searcher, X, k):
    """The neighbours of clean queries in a plain array; None for any other call."""
    cdef dict state = searcher.__dict__
    dynamic = state.get("_dynamic")
    if dynamic is None or type(X) is not np.ndarray or cnp.PyArray_NDIM(X) != 2:
        return None
    k = state.get("n_neighbors") if k is None else k
    # A cached workspace reports its distances to no counter.
    if not (type(k) is int or isinstance(k, np.integer)) or is_counting():
        return None
    cdef WorkspacePool pool = (<WorkspaceCache?>dynamic.index.workspaces).pools.get(k)
    if pool is None or not pool.serves(state, dynamic.id_map):
        pool = searcher._new_pool(k)
    cdef Py_ssize_t n = cnp.PyArray_DIM(X, 0), d = cnp.PyArray_DIM(X, 1)
    if pool is None or d != pool.d or not 0 < n * pool.k <= MOST_RESULTS:
        return None
    if n == 1:
        found = pool.answer_one(X)
    else:
        found = pool.answer_all(X, searcher._workers()) if is_readable(X) else None
    if found is None or pool.ids is None:
        return found
    return found[0], pool.ids[found[1]]
