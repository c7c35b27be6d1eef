"""From an index's search at one effort to the k neighbours that a user asks for.

A query that comes up short is asked again until it has k. One that proves to be far from
the rows is asked again with the effort that the index's `EffortSchedule` gives it. Both
depend on that query's own results, and never on the rest of its batch.
"""

from math import ceil

import numpy as np

from .._core.distances.brute_force import BruteForce
from .._core.utils.arrays import Matrix, Neighbors, empty_neighbors
from .._core.utils.threads import Workers
from ._index import Index, SearchParams
from ._schedule import EffortSchedule, steps_between
from ._steps import EffortSteps

_BATCH_ENTRIES = 2**24
_MOST_KNOWN = 64
# Real queries of another kind are harder than synthetic ones at the same distance: words
# against sentences miss several times as much. A loss under the least is too costly.
_STRICTNESS, _LEAST_LOSS = 4, 0.005
_LEAST_GROWTH = 3  # A small synthetic sample can be lucky, so effort grows regardless.


def adaptive_search(
    index: Index, Q: Matrix, k: int, params: SearchParams, workers: Workers
) -> Neighbors:
    """Search at ``params.effort``, and again for the queries that need more."""
    found = distances, indices = search_until_full(index, Q, k, params, workers)
    steps = effort_steps(index, k, params)
    for which, effort in steps.groups(Q, found) if steps else ():
        again = search_until_full(index, Q[which], k, params.at(effort), workers.quiet)
        distances[which], indices[which] = again
    return found


def effort_steps(
    index: Index, k: int, params: SearchParams, n_fetched: int | None = None
) -> EffortSteps | None:
    """The index's schedule, from ``params.effort`` up; None if the effort is not to adapt.

    Under a filter, the k results are spread among the ``n_fetched`` nearest rows.
    """
    if index.schedule is None or params.is_fixed:
        return None
    key, known = (k, n_fetched or k, params.effort, params.target_recall), index.known_steps
    if (steps := known.get(key)) is None:
        if len(known) >= _MOST_KNOWN:
            known.clear()
        steps = known[key] = _new_steps(index, index.schedule, *key)
    return steps


def _new_steps(
    index: Index, schedule: EffortSchedule, k: int, depth: int, effort: float, target: float
) -> EffortSteps:
    distances = schedule.distances_at(depth)
    strict = 1 - max((1 - target) / _STRICTNESS, min(1 - target, _LEAST_LOSS))
    efforts, outermost = [effort], distances[-1]
    for kind, curve in enumerate(schedule.curves):
        least = _LEAST_GROWTH * (1 + (kind > 0)) * effort
        efforts.append(max(index.effort_on(curve, depth, strict), least))
        if curve.best_recall(depth) < target - 0.02:  # No effort is enough out there.
            outermost = min(outermost, distances[kind : kind + 2].mean())
    if distances[-1] < np.inf:
        efforts += [efforts[-1], index.max_effort]
        distances = np.append(distances, 2 * distances[-1])
    limits, steps = steps_between(distances, np.minimum(efforts, index.max_effort))

    added, n_steps_added = schedule.added_curve, 0
    if added is not None and added.misses(effort, depth, target):
        needed = min(index.effort_on(added, depth, target), index.max_effort)
        if not len(steps) or steps[-1] < needed:
            limits, steps = np.append(limits, np.inf), np.append(steps, needed)
        n_steps_added = 1 + int(steps.searchsorted(needed * (1 - 1e-9)))
    efforts = [index.rounded(step) for step in steps.tolist()]
    return EffortSteps(schedule, k, limits, efforts, outermost, n_steps_added)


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
    n_scanned = n_queries * index.is_scan(params)
    short = np.flatnonzero(indices[:, -1] < 0)
    while len(short) and params.effort < index.max_effort:
        params = params.at(min(2 * ceil(params.effort), index.max_effort))
        distances[short], indices[short] = index.search(Q[short], k, params, workers.quiet)
        n_scanned = n_scanned or len(short) * index.is_scan(params)
        short = short[indices[short, -1] < 0]
    if len(short):
        every_row = BruteForce(index.X, index.metric)
        distances[short], indices[short] = every_row.search(Q[short], k, workers.quiet)
    params.note_scans(n_scanned or len(short))
    return distances, indices
