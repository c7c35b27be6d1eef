"""The neighbours of every fitted row, searched for one region at a time."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._core.threads import Workers
from .._core.vectors import Neighbors, empty_neighbors

if TYPE_CHECKING:
    from ._ivf import IVFSearcher


def all_points(searcher: IVFSearcher, k: int, workers: Workers) -> Neighbors:
    """Take the rows in the order of the lists, so that a batch shares most of its reads."""
    X, ids = searcher._X, searcher._lists.ids
    _, first_slots = np.unique(ids, return_index=True)
    order = ids[np.sort(first_slots[-len(X) :])]
    distances, indices = empty_neighbors(len(X), k)
    efforts, workers = list(searcher._efforts(k)), workers.stage("searching", len(X))
    for rows in np.array_split(order, X.size // 2**23 + 1):
        distances[rows], indices[rows] = searcher._widening_search(
            X[rows], k, efforts, workers
        )
    return distances, indices
