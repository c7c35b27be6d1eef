"""Calibration that spares re-ranking: where among its candidates a neighbour comes."""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from .._core.utils.threads import Workers
from .._legacy._approximate import Trial
from .._legacy._recall_curve import RecallCurve
from ._quantized_lists import QuantizedLists


def tolerated_share(target_recall: float) -> float:
    """The share of the neighbours that a curve may put down to the greatest effort."""
    return min(1 - target_recall, 0.004) / 2


def places_in(ranking: np.ndarray, wanted: np.ndarray, absent: int) -> np.ndarray:
    """Where each query's wanted rows first come in its ranking, counting from 1."""
    shifts = np.arange(len(wanted))[:, None] << 32
    keys, ranked = (wanted + shifts).ravel(), (ranking + shifts).ravel()
    order = np.argsort(keys)
    matches = order[np.searchsorted(keys[order[:-1]], ranked)]
    (hits,) = (keys[matches] == ranked).nonzero()
    places = np.full(len(keys), absent)
    np.minimum.at(places, matches[hits], hits % ranking.shape[1] + 1)
    return places.reshape(wanted.shape)


def reranked_curve(
    lists_for: Callable[[int, float], QuantizedLists],
    route: Callable[[np.ndarray, float], np.ndarray],
    trial: Trial,
    probes: np.ndarray,
    grid: tuple[np.ndarray, np.ndarray],
    target_recall: float,
    workers: Workers,
) -> RecallCurve:
    """The curve of an inverted file that re-ranks, on a ``grid`` of ks and efforts.

    A neighbour is found once its list is scanned, which takes the effort in ``probes``,
    and the candidates reach its place. Places are read off one wide scan, which is
    widened for the queries that need more. A narrower scan can only improve them.
    """
    (ks, efforts), (distances, truth) = grid, trial.truth
    counts = np.array([[lists_for(k, e).n_measured(k) for e in efforts] for k in ks])
    probes = np.where(np.isin(truth, lists_for(1, 1).misfits.strays), 1, probes)
    ladder, places = np.r_[efforts, np.inf], np.empty(truth.shape, np.int64)

    def needs(row: int, columns: slice = slice(None)) -> np.ndarray:
        by_place = ladder[np.searchsorted(counts[row], places[:, columns])]
        return np.maximum(probes[:, columns], by_place)

    # A neighbour is hardest to find for the least k that wants it.
    spans = [slice(*bounds) for bounds in pairwise([0, *ks])]
    pending, effort = np.arange(len(truth)), float(np.quantile(probes, 0.99))
    while True:
        lists = lists_for(ks[-1], effort)
        routes = route(trial.queries[pending], effort)
        places[pending] = _places(lists, trial, pending, routes, workers)
        needed = np.hstack([needs(row, span) for row, span in enumerate(spans)])
        is_open = (probes > effort) | ((needed > effort) & (needed < np.inf))
        if is_open.mean() <= tolerated_share(target_recall):
            break
        pending, effort = np.flatnonzero(is_open.any(axis=1)), min(2 * effort, efforts[-1])

    curves = [
        RecallCurve.from_needs(ks[row : row + 1], ladder, needs(row), distances)
        for row in range(len(ks))
    ]
    recalls = np.array([curve.recalls[0, :-1] for curve in curves])
    assured = np.array([curve.assured[0, :-1] for curve in curves])
    return RecallCurve(ks, ladder[:-1], recalls, assured)


def _places(
    lists: QuantizedLists,
    trial: Trial,
    chosen: np.ndarray,
    routes: np.ndarray,
    workers: Workers,
) -> np.ndarray:
    """The true neighbours' places, were the query's own row not there; else the last."""
    n_slots, k = int(lists.sizes.sum()), trial.truth[1].shape[1]
    count = lists.n_measured(k) + lists.n_assignments

    def locate(part: slice) -> np.ndarray:
        queries, truth = chosen[part], trial.truth[1][chosen[part]]
        ranking = lists.ranking(trial.queries[queries], count, routes[part])
        places = places_in(ranking, truth, n_slots)
        if trial.own_rows is not None:
            own = places_in(ranking, trial.own_rows[queries, None], n_slots)
            places -= (own < places) & (places < n_slots)
        return np.where(np.isin(truth, lists.misfits.strays), 1, places)

    n_lists = routes.shape[1]
    cost, most = lists.search_cost(k, n_lists), lists.batch_size(2 * count, n_lists)
    return np.vstack(workers.map(locate, len(chosen), cost, min(most, 64), most))
