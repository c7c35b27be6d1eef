"""Scratch space that outlives a call, so that a few queries need no set-up.

A call that has passed every check opens a desk, which then vouches for the same parameters
and the same fit. Its answerers check the queries as they load them. It is compiled because
a walk pushes the interpreter out of the cache, which makes each line of Python dear.
"""

cimport cython
cimport numpy as cnp

from weakref import finalize

import numpy as np

from sknnx._core.distances.row_reader import is_readable
from sknnx._core.distances.computer import is_counting
from sknnx.graphs._query import QueryWorkspace, Batch

cnp.import_array()

cdef Py_ssize_t MOST_RESULTS = 2**20  # A call for more does not notice its set-up.
cdef tuple VOUCHED = (
    "_ledger", "_curve", "beam_width", "target_recall", "n_jobs", "verbose"
)

# By the id of a stored network. They are no part of a searcher, which queries never change.
cdef dict desks = {}


@cython.final
cdef class WorkspaceCache:
    cdef tuple vouched
    cdef list idle
    cdef object network, indexed
    cdef Py_ssize_t k, d
    cdef double width, cost

    cdef bint vouches_for(self, dict state, k) except -1:
        cdef Py_ssize_t i
        for i in range(len(VOUCHED)):
            if state.get(VOUCHED[i]) is not self.vouched[i]:
                return False
        return (type(k) is int or isinstance(k, np.integer)) and k == self.k

    cdef take(self):
        if self.idle:
            return self.idle.pop()
        return QueryWorkspace(self.network, self.k, self.width).detached()

    cdef answer_one(self, Q):
        answerer = self.take()
        found = answerer.answer_one(Q)
        self.idle.append(answerer)
        return found

    cdef answer_all(self, Q, workers):
        batch = Batch(Q, self.k)

        def solve(share):
            answerer = self.take()
            answerer.answer_share(batch, share)
            self.idle.append(answerer)

        workers.map(solve, len(Q), self.cost)
        return None if batch.is_doubtful else batch.found


def has_desk(searcher, k: int) -> bool:
    cdef WorkspaceCache desk = desks.get(id(searcher._stored))
    return desk is not None and desk.vouches_for(searcher.__dict__, k)


def open_desk(searcher, k: int, width: float, cost: float) -> None:
    """Vouch for a settled searcher as it is. ``cost`` is that of one query."""
    cdef WorkspaceCache desk = WorkspaceCache()
    desk.vouched = tuple([getattr(searcher, name) for name in VOUCHED])
    desk.network, desk.indexed = searcher._network, searcher._id_map.indexed
    desk.k, desk.d, desk.idle = k, searcher._X.shape[1], []
    desk.width, desk.cost = width, cost
    key = id(searcher._stored)
    if key not in desks:
        finalize(searcher._stored, desks.pop, key, None)
    desks[key] = desk


def answer_at_desk(searcher, X, k):
    """The neighbours of clean queries in a plain array, if a desk is open for them."""
    cdef dict state = searcher.__dict__
    cdef WorkspaceCache desk = desks.get(id(state.get("_stored")))
    if desk is None or type(X) is not np.ndarray or cnp.PyArray_NDIM(X) != 2:
        return None
    k = state["n_neighbors"] if k is None else k
    if not desk.vouches_for(state, k) or is_counting():  # Its rulers report to no one.
        return None
    cdef Py_ssize_t n = cnp.PyArray_DIM(X, 0)
    if cnp.PyArray_DIM(X, 1) != desk.d or not 0 < n * desk.k <= MOST_RESULTS:
        return None
    if n == 1:
        found = desk.answer_one(X)
    else:
        found = desk.answer_all(X, searcher._workers()) if is_readable(X) else None
    if found is None or desk.indexed is None:
        return found
    return found[0], desk.indexed[found[1]]
