"""The self-join: the neighbours of every row of an inverted file, among the others.

Rows are searched one region at a time, so that a batch shares most of its reads. And a
pair that one of its rows finds is offered to the other, so fewer lists meet the target.
"""

from collections.abc import Callable

import numpy as np

from .._core.utils.arrays import Neighbors, empty_neighbors
from .._core.utils.threads import Workers
from ..base._index import BuildContext, Index, SearchParams
from ..base._recall_curve import RecallCurve
from ..base._search import adaptive_search

_N_SAMPLES = 600
# With fewer probes in all, mirroring does not pay; and then, finding the lower effort.
_PROBES_TO_MIRROR, _PROBES_TO_LOWER = 5e4, 1e6
_FRACTIONS = np.array([0.5, 0.63, 0.8, 1])


def self_join(
    index: Index,
    order: np.ndarray,
    find_truth: Callable[[np.ndarray, int, Workers], Neighbors],
    k: int,
    context: BuildContext,
    workers: Workers,
) -> Neighbors:
    """Search for the rows in an order that keeps near ones together."""
    X, params = index.X, index.tuned(k, context.params)
    n_probes, is_exact = len(X) * params.effort, params.effort == index.max_effort
    is_mirrored = n_probes >= _PROBES_TO_MIRROR and 1 < k <= 128 and not is_exact
    if is_mirrored and n_probes >= _PROBES_TO_LOWER and not params.is_fixed:
        sample = context.rng(5).choice(len(X), _N_SAMPLES)
        truth = find_truth(X[sample], k, workers.quiet)
        params = params.at(_mirrored_effort(index, sample, truth, params, workers.quiet))
    distances, indices = empty_neighbors(len(X), k)
    workers = workers.stage("searching", len(X))
    for rows in np.array_split(order, X.size // 2**23 + 1):
        found = adaptive_search(index, X[rows], k, params, workers)
        distances[rows], indices[rows] = found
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
    takers, givers, offered = map(np.concatenate, zip(*found, strict=True))
    order = np.argsort(takers, kind="stable")
    takers, givers, offered = takers[order], givers[order], offered[order]
    rows, firsts = np.unique(takers, return_index=True)
    firsts = np.append(firsts, len(takers))

    def merge(part: slice) -> None:
        own, offers = rows[part], slice(firsts[part.start], firsts[part.stop])
        owners = np.r_[np.repeat(own, k), takers[offers]]
        values = np.r_[distances[own].ravel(), offered[offers]]
        others = np.r_[indices[own].ravel(), givers[offers]]
        order = np.lexsort((others, values, owners))
        best = order[np.searchsorted(owners[order], own)[:, None] + np.arange(k)]
        distances[own], indices[own] = values[best], others[best]

    if len(rows):
        workers.map(merge, len(rows), 200 * k, most=2**14 // k)


def _mirrored_effort(
    index: Index, rows: np.ndarray, exact: Neighbors, params: SearchParams, workers: Workers
) -> float:
    """The least effort at which a sample meets the target, with the mirror's help."""
    X, (true_distances, truth), k = index.X, exact, exact[1].shape[1]
    is_other = truth != rows[:, None]
    efforts = np.unique(np.maximum(params.effort * _FRACTIONS, 1))
    recalls = np.empty((_N_SAMPLES, len(efforts)))
    for column, effort in enumerate(efforts.tolist()):
        distances, found = index.search(X[rows], k, params.at(effort), workers)
        n_hits = ((distances <= true_distances[:, -1:]) & (found != rows[:, None])).sum(1)
        owners, ranks = np.nonzero((truth[:, :, None] != found[:, None, :]).all(axis=2))
        if len(missed := truth[owners, ranks]):
            _, theirs = index.search(X[missed], k, params.at(effort), workers)
            is_returned = (theirs == rows[owners, None]).any(axis=1)
            n_hits += np.bincount(owners[is_returned], minlength=_N_SAMPLES)
        recalls[:, column] = np.minimum(n_hits / is_other.sum(axis=1), 1)
    curve = RecallCurve.from_samples(np.array([k]), efforts, [recalls])
    return curve.least_effort(params.target_recall, k)
