"""Scratch space that outlives a call, so that a few queries need no set-up.

A graph index keeps a pool of workspaces for each k that it was lately asked for. A pool
serves only the parameters and the id map that it was made for, and its workspaces check the
queries as they load them. This is compiled because a walk pushes the interpreter out of the
processor's cache, which makes each line of Python costly.
"""

cimport cython
cimport numpy as cnp

from sknnx.base._steps cimport EffortSteps

import numpy as np

from sknnx._core.distances.computer import is_counting
from sknnx._core.distances.row_reader import is_readable
from sknnx.base._params import SearchParams
from sknnx.base._search import search_until_full
from sknnx.graphs._query import Batch, QueryWorkspace

cnp.import_array()

cdef Py_ssize_t MOST_RESULTS = 2**20  # A call for more does not notice its set-up.
# A wider walk could outlast the second in which Ctrl-C must stop it.
WIDEST_SHORTCUT = 2048
cdef Py_ssize_t MOST_POOLS = 4
cdef tuple SETTINGS = (
    "beam_width", "target_recall", "n_jobs", "verbose", "feature_names_in_"
)


@cython.final
cdef class WorkspacePool:
    """For a searcher's state and one k. ``cost`` is that of one query."""

    cdef list settings
    cdef dict idle  # By the width of the beam.
    cdef object graph, id_map, ids, width
    cdef EffortSteps steps
    cdef Py_ssize_t k, d
    cdef double cost

    def __init__(self, dict state, k, width, cost, steps):
        self.settings, self.idle = [state.get(name) for name in SETTINGS], {}
        self.graph, self.id_map = state["_dynamic"].index.graph, state["_dynamic"].id_map
        self.ids, self.d = self.id_map.ids, self.graph.nodes.X.shape[1]
        self.k, self.width, self.cost, self.steps = k, width, cost, steps

    cdef bint serves(self, dict state, id_map) except -1:
        cdef Py_ssize_t i
        for i in range(len(SETTINGS)):
            if state.get(SETTINGS[i]) is not self.settings[i]:
                return False
        return id_map is self.id_map

    cdef take(self, width):
        cdef list idle = self.idle.setdefault(width, [])
        if idle:  # The GIL is held from here to the pop.
            return idle.pop()
        return QueryWorkspace(self.graph, self.k, width).detached()

    cdef walk_one(self, Q, width):
        if width > WIDEST_SHORTCUT:
            return None
        workspace = self.take(width)
        found = workspace.answer_one(Q)
        self.idle[width].append(workspace)
        return found

    cdef walk_all(self, Q, width, workers):
        if width > WIDEST_SHORTCUT:
            return None
        batch = Batch(Q, self.k)

        def solve(part):
            workspace = self.take(width)
            workspace.answer_part(batch, part)
            self.idle[width].append(workspace)

        workers.map(solve, len(Q), self.cost * width / self.width)
        return None if batch.is_doubtful else batch.found

    cdef answer_one(self, Q):
        """As `adaptive_search` would; None where that has more to do."""
        found = self.walk_one(Q, self.width)
        if found is None or self.steps is None:
            return found
        cdef Py_ssize_t n_steps = self.steps.count_one(Q, found)
        if n_steps <= 0:
            return None if n_steps else found
        return self.walk_one(Q, self.steps.efforts[n_steps - 1])

    cdef answer_all(self, Q, index, workers):
        found = self.walk_all(Q, self.width, workers)
        if found is None or self.steps is None:
            return found
        for which, width in self.steps.groups(Q, found):
            again = self.walk_all(Q[which], width, workers)
            if again is None:
                again = search_until_full(
                    index, Q[which], self.k, SearchParams(width, False), workers
                )
            found[0][which], found[1][which] = again
        return found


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
    elif is_readable(X):
        found = pool.answer_all(X, dynamic.index, searcher._workers())
    else:
        return None
    if found is None or pool.ids is None:
        return found
    return found[0], pool.ids[found[1]]
