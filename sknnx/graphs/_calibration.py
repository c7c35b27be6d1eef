"""Measuring a graph's recall: for strangers, and for its own rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._core.exhaustive import Exhaustive
from .._core.frame import FRAME_METRICS, Frame
from .._core.lists import CodeLists
from .._core.metrics import Metric
from .._core.threads import Workers
from ..base._approximate import effort_ladder
from ..base._curve import RecallCurve

Probe = Callable[[np.ndarray, int, int], np.ndarray]
"""From (positions in a sample, k, effort) to the distances that are found."""


def search_without(
    X: np.ndarray, metric: Metric, withheld: np.ndarray, workers: Workers
) -> Exhaustive:
    """Exact search among the other rows. Only its distances mean anything."""
    if metric.name not in FRAME_METRICS:
        return Exhaustive(np.delete(X, withheld, axis=0) if len(withheld) else X, metric)
    # An exact search reads the first list only, so a second hides rows without a copy.
    frame, labels = Frame.fit(X, metric.name, workers), np.zeros((len(X), 1), np.int8)
    labels[withheld] = 1
    centers = np.zeros((2, frame.width), np.float32)
    return Exhaustive(X, metric, CodeLists.build(X, frame, centers, labels, workers))


def climb(
    probe: Probe, kth: np.ndarray, k: int, efforts: np.ndarray, enough: float
) -> np.ndarray:
    """Each query's recall at each effort, until their mean is enough.

    A query that has found all its neighbours is not asked again, which spares most of
    the dear rungs. The top rung searches everything.
    """
    recalls = np.zeros((len(kth), len(efforts)))
    for column, effort in enumerate(efforts[:-1].tolist()):
        if recalls[:, column].mean() >= enough:
            break
        short = np.flatnonzero(recalls[:, column] < 1)
        hits = probe(short, k, effort) <= kth[short, None]
        recalls[short, column:] = hits.mean(axis=1, keepdims=True)
    recalls[:, -1] = 1
    return recalls


def beam_curve(
    probe: Probe,
    exact: Callable[[slice, int], np.ndarray],
    n_queries: int,
    ks: np.ndarray,
    n_nodes: int,
    target: float,
) -> RecallCurve:
    """Recall against the width of the beam, for each number of neighbours."""
    efforts, samples = effort_ladder(n_nodes, 1.2), []
    # A query with many neighbours says more, and costs more, so fewer will do.
    counts = np.minimum(np.maximum(16_000 // ks, 100), n_queries).tolist()
    truth = np.empty((n_queries, ks[-1]))
    for k, first, last in zip(ks.tolist(), [*counts[1:], 0], counts, strict=True):
        if first < last:
            truth[first:last, :k] = exact(slice(first, last), k)
    for k, count in zip(ks.tolist(), counts, strict=True):
        # A beam far narrower than k is of no use, and counts as finding nothing.
        n_skipped = min(int(np.searchsorted(efforts, k / 3)), len(efforts) - 1)
        enough = max(0.997, (1 + target) / 2)
        recalls = climb(probe, truth[:count, k - 1], k, efforts[n_skipped:], enough)
        samples.append(np.pad(recalls, ((0, 0), (n_skipped, 0))))
    return RecallCurve.from_samples(ks, efforts, samples)


def stretched(curve: RecallCurve, n_nodes: int) -> RecallCurve:
    """The curve of a graph that has since grown. Effort grows slower than its root."""
    efforts = curve.efforts * np.sqrt(n_nodes / curve.efforts[-1])
    efforts[-1] = n_nodes
    return replace(curve, efforts=efforts)


def least_width(probe: Probe, kth: np.ndarray, k: int, n_nodes: int, target: float) -> int:
    """The narrowest beam from a row's own node that meets the target."""
    efforts = effort_ladder(n_nodes, 1.25)
    recalls = climb(probe, kth, k, efforts, min(target + 0.02, (1 + target) / 2))
    curve = RecallCurve.from_samples(np.array([k]), efforts, [recalls])
    return int(np.ceil(curve.least_effort(target, k)))
