"""Measuring a graph's recall: for strangers, and for its own rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._core.distances.brute_force import BruteForce
from .._core.distances.metrics import Metric
from .._core.lists.sq_lists import SQLists
from .._core.transforms.normalizer import DOT_PRODUCT_METRICS, Normalizer
from .._core.utils.threads import Workers
from .._legacy._approximate import effort_ladder
from .._legacy._recall_curve import RecallCurve
from ._graph import Graph
from ._query import QueryWorkspace

# Keeping a beam sorted is quadratic in its width: beyond this, exact search is quicker.
WIDEST_BEAM = 2**13
_N_CONTRASTS = 128

Probe = Callable[[np.ndarray, int, int], np.ndarray]
"""From (positions in a sample, k, effort) to the distances that are found."""


def search_without(
    X: np.ndarray, metric: Metric, withheld: np.ndarray, workers: Workers
) -> BruteForce:
    """Exact search among the other rows. Outside a frame, it numbers them afresh."""
    if metric.name not in DOT_PRODUCT_METRICS:
        return BruteForce(np.delete(X, withheld, axis=0) if len(withheld) else X, metric)
    # An exact search reads the first list only, so a second hides rows without a copy.
    normalizer, labels = (
        Normalizer.fit(X, metric.name, workers),
        np.zeros((len(X), 1), np.int8),
    )
    labels[withheld] = 1
    centers = np.zeros((2, normalizer.width), np.float32)
    return BruteForce(X, metric, SQLists.build(X, normalizer, centers, labels, workers))


def with_contrast(network: Graph, rng: np.random.Generator) -> Graph:
    """Note the median contrast around some nodes, unless they are too few or tied."""
    n_nodes, contrast = len(network.links), 0.0
    # Inner products have no zero that ratios could be taken from.
    if n_nodes >= 2 * _N_CONTRASTS and network.nodes.metric != "inner_product":
        sample = rng.choice(n_nodes, _N_CONTRASTS, replace=False).astype(np.int32)
        contrasts = QueryWorkspace(network, 10, 32).contrasts(network.nodes.X, sample)
        contrast = float(np.median(contrasts))
    return replace(network, contrast=contrast if contrast < np.inf else 0.0)


def climb(
    probe: Probe, kth: np.ndarray, k: int, efforts: np.ndarray, target: float, budget: float
) -> np.ndarray:
    """Each query's recall at each effort. The top one searches everything.

    A query that has found all its neighbours is not asked again. Away from the target,
    rungs are skipped and filled in by straight lines, which stay under a concave curve.
    Past it, the climb ends at the first rung that would take over ``budget`` hops.
    """
    recalls, allowed = np.zeros((len(kth), len(efforts))), 1 - target
    done = column = 0
    while column < len(efforts) - 1 and efforts[column] <= WIDEST_BEAM:
        short, effort = np.flatnonzero(recalls[:, done] < 1), int(efforts[column])
        missed = 1 - recalls[:, done].mean()
        n_hops = len(short) * effort * (1 + effort / 1000)
        is_dear = missed < 0.7 * allowed and n_hops > budget
        if is_dear or missed <= min(0.002, allowed / 2):
            break
        found = (probe(short, k, effort) <= kth[short, None]).mean(axis=1, keepdims=True)
        shares = np.ones(len(efforts) - done)
        if column:
            shares = np.interp(efforts[done:], efforts[[done, column]], [0, 1])
        recalls[short, done:] += shares * (found - recalls[short, done, None])
        is_near = 0.75 * allowed < 1 - recalls[:, column].mean() < 2 * allowed
        done, column = column, column + (1 if is_near or effort < 12 else 3)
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
        n_skipped = min(int(np.searchsorted(efforts, k / 10)), len(efforts) - 1)
        kth, budget = truth[:count, k - 1], max(n_nodes, 100_000)
        recalls = climb(probe, kth, k, efforts[n_skipped:], target, budget)
        samples.append(np.pad(recalls, ((0, 0), (n_skipped, 0))))
    return RecallCurve.from_samples(ks, efforts, samples)


def stretched(curve: RecallCurve, n_nodes: int) -> RecallCurve:
    """The curve of a graph that has since grown. Effort grows far slower than it does."""
    efforts = curve.efforts * (n_nodes / curve.efforts[-1]) ** 0.25
    efforts[-1] = n_nodes
    return replace(curve, efforts=efforts)


def least_width(probe: Probe, kth: np.ndarray, k: int, n_nodes: int, target: float) -> int:
    """The narrowest beam from a row's own node that meets the target."""
    efforts = effort_ladder(n_nodes, 1.25)
    recalls = climb(probe, kth, k, efforts, target, 0)
    curve = RecallCurve.from_samples(np.array([k]), efforts, [recalls])
    return int(np.ceil(curve.least_effort(target, k)))
