"""The neighbours of every fitted row, using that the queries are the data.

Rows are searched one region at a time, so that a batch shares most of its reads. And a
pair that one of its rows finds is offered to the other, so fewer lists meet the target.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._core.utils.arrays import Neighbors, empty_neighbors
from .._core.utils.threads import Workers
from .._legacy._recall_curve import RecallCurve

if TYPE_CHECKING:
    from ._ivf import IVFSearcher

_N_PILOTS = 600
# With fewer probes in all, mirroring does not pay; and then, finding the lower effort.
_PROBES_TO_MIRROR, _PROBES_TO_LOWER = 5e4, 1e6
_SHARES = np.array([0.5, 0.63, 0.8, 1])


def all_points(searcher: IVFSearcher, k: int, workers: Workers) -> Neighbors:
    X, ids = searcher._X, searcher._lists.ids
    first_slots = np.full(len(X) + 1, len(ids))  # The last is for padding.
    np.minimum.at(first_slots, ids, np.arange(len(ids)))
    order = ids[np.sort(first_slots[:-1])]
    distances, indices = empty_neighbors(len(X), k)
    efforts = list(searcher._efforts(k))
    n_probes = len(X) * efforts[0]
    is_mirrored = n_probes >= _PROBES_TO_MIRROR and 1 < k <= 128 and len(efforts) > 1
    if is_mirrored and n_probes >= _PROBES_TO_LOWER and searcher._fixed_effort() is None:
        efforts.insert(0, _mirrored_effort(searcher, k, efforts, workers.quiet))
    workers = workers.stage("searching", len(X))
    for rows in np.array_split(order, X.size // 2**23 + 1):
        distances[rows], indices[rows] = searcher._widening_search(
            X[rows], k, efforts, workers
        )
    if is_mirrored:
        mirror(distances, indices, workers.quiet)
    return distances, indices


def mirror(distances: np.ndarray, indices: np.ndarray, workers: Workers) -> None:
    """Give each row, in place, the rows that list it and beat its last neighbour."""
    (n, k), last = indices.shape, distances[:, -1].copy()

    def find(part: slice) -> tuple[np.ndarray, ...]:
        givers, ranks = np.nonzero(distances[part] < last[indices[part]])
        givers += part.start
        takers = indices[givers, ranks]
        is_new = (indices[takers] != givers[:, None]).all(axis=1)
        return takers[is_new], givers[is_new], distances[givers, ranks][is_new]

    found = workers.map(find, n, 2 * k * k, most=2**20 // k**2 + 1)
    takers, givers, gaps = map(np.concatenate, zip(*found, strict=True))
    order = np.argsort(takers, kind="stable")
    takers, givers, gaps = takers[order], givers[order], gaps[order]
    rows, firsts = np.unique(takers, return_index=True)
    firsts = np.append(firsts, len(takers))

    def merge(part: slice) -> None:
        own, offers = rows[part], slice(firsts[part.start], firsts[part.stop])
        owners = np.r_[np.repeat(own, k), takers[offers]]
        values = np.r_[distances[own].ravel(), gaps[offers]]
        others = np.r_[indices[own].ravel(), givers[offers]]
        order = np.lexsort((others, values, owners))
        best = order[np.searchsorted(owners[order], own)[:, None] + np.arange(k)]
        distances[own], indices[own] = values[best], others[best]

    if len(rows):
        workers.map(merge, len(rows), 200 * k, most=2**14 // k)


def _mirrored_effort(
    searcher: IVFSearcher, k: int, efforts: list[float], workers: Workers
) -> float:
    """The least effort at which a sample meets the target, with the mirror's help."""
    X = searcher._X
    pilots = searcher._rng(5).choice(len(X), _N_PILOTS)
    true_distances, truth = searcher._sample_neighbors(X[pilots], k, workers)
    is_other = truth != pilots[:, None]
    ladder = np.unique(np.maximum(efforts[0] * _SHARES, 1))
    recalls = np.empty((_N_PILOTS, len(ladder)))
    for column, effort in enumerate(ladder.tolist()):
        distances, found = searcher._search(X[pilots], k, effort, workers)
        n_hits = ((distances <= true_distances[:, -1:]) & (found != pilots[:, None])).sum(1)
        owners, ranks = np.nonzero((truth[:, :, None] != found[:, None, :]).all(axis=2))
        if len(owners):
            _, theirs = searcher._search(X[truth[owners, ranks]], k, effort, workers)
            is_returned = (theirs == pilots[owners, None]).any(axis=1)
            n_hits += np.bincount(owners[is_returned], minlength=_N_PILOTS)
        recalls[:, column] = np.minimum(n_hits / is_other.sum(axis=1), 1)
    curve = RecallCurve.from_samples(np.array([k]), ladder, [recalls])
    return curve.least_effort(searcher.target_recall, k)
