"""From an index's search, which may come up short, to k neighbours for every query."""

from math import ceil

import numpy as np

from .._core.distances.brute_force import BruteForce
from .._core.utils.arrays import Matrix, Neighbors, empty_neighbors
from .._core.utils.threads import Workers
from ._index import Index
from ._params import SearchParams

_BATCH_ENTRIES = 2**24


def search_until_full(
    index: Index, Q: Matrix, k: int, params: SearchParams, workers: Workers
) -> Neighbors:
    """Search at ``params.effort``, in batches that bound scratch space.

    A query that finds fewer than k rows is asked again at twice the effort, and past the
    greatest it gets a scan.
    """
    n_queries = Q.shape[0]
    step = int(_BATCH_ENTRIES / (Q.size / n_queries + index.scratch(params) + 1)) + 1
    if n_queries > step:
        distances, indices = empty_neighbors(n_queries, k)
        for first in range(0, n_queries, step):
            part = slice(first, first + step)
            found = search_until_full(index, Q[part], k, params, workers)
            distances[part], indices[part] = found
        return distances, indices

    distances, indices = index.search(Q, k, params, workers)
    short = np.flatnonzero(indices[:, -1] < 0)
    while len(short) and params.effort < index.max_effort:
        params = params.at(min(2 * ceil(params.effort), index.max_effort))
        distances[short], indices[short] = index.search(Q[short], k, params, workers.quiet)
        short = short[indices[short, -1] < 0]
    if len(short):
        every_row = BruteForce(index.X, index.metric)
        distances[short], indices[short] = every_row.search(Q[short], k, workers.quiet)
    return distances, indices
