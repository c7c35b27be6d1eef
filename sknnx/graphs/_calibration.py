"""Measuring a graph's recall against its beam: for new queries, and for its own rows."""

from dataclasses import replace
from functools import partial
from math import ceil

import numpy as np

from .._core.distances.brute_force import BruteForce
from .._core.lists.sq_lists import SQLists
from .._core.transforms.normalizer import DOT_PRODUCT_METRICS, Normalizer
from .._core.utils.arrays import empty_neighbors
from ..base._calibration import LARGEST_K, Search, effort_grid, n_swept, sweep_efforts
from ..base._index import BuildContext, Index, SearchParams
from ..base._recall_curve import RecallCurve
from ._graph import Graph

# Keeping a beam sorted is quadratic in its width: beyond this, exact search is quicker.
WIDEST_BEAM = 2**13
_N_JOINED = 500  # The sample that chooses a self-join's width.


def exact_among_linked(graph: Graph, context: BuildContext) -> BruteForce:
    """Exact search without the held-out rows. Uncoded metrics number the rest afresh."""
    X, metric, workers = graph.nodes.X, context.metric, context.workers.quiet
    held_out = graph.held_out_rows()
    if metric.name not in DOT_PRODUCT_METRICS:
        return BruteForce(np.delete(X, held_out, axis=0) if len(held_out) else X, metric)
    # An exact search reads the first list only, so a second hides rows without a copy.
    normalizer = Normalizer.fit(X, metric.name, workers)
    labels = np.zeros((len(X), 1), np.int8)
    labels[held_out] = 1
    centers = np.zeros((2, normalizer.width), np.float32)
    return BruteForce(X, metric, SQLists.build(X, normalizer, centers, labels, workers))


def beam_curve(index: Index, graph: Graph, context: BuildContext) -> RecallCurve:
    """The curve of all nodes, from the given queries or else those not linked yet."""
    X, nodes, workers = index.X, graph.nodes, context.workers.quiet
    if context.queries is None:
        Q = X[nodes.rows[len(graph.links) :]] if len(graph.links) < len(nodes) else X[:1]
    else:
        Q = context.queries[context.rng(0).permutation(len(context.queries))]
    others = exact_among_linked(graph, context)
    ks = np.array([1, 4, 16, context.n_neighbors, LARGEST_K])
    ks = np.unique(ks.clip(max=len(X) - len(graph.held_out_rows())))
    # Only the first queries are swept for many neighbours, so only they need as many.
    truth, first = np.empty((len(Q), ks[-1])), 0
    for k in reversed(ks.tolist()):
        if first < (last := n_swept(k, len(Q))):
            truth[first:last, :k], first = others.search(Q[first:last], k, workers)[0], last

    def search(which: np.ndarray, k: int, width: float) -> np.ndarray:
        return index.search(Q[which], k, SearchParams(width), workers)[0]

    return stretched(_swept(index, search, truth, ks, context), len(nodes))


def self_join_width(index: Index, graph: Graph, k: int, context: BuildContext) -> int:
    """The narrowest beam from a row's own node that meets the target."""
    workers, n_own = context.workers.quiet, int(k > 1)  # Finding itself is no credit.
    sample = context.rng(4).choice(len(graph.links), n_swept(k, _N_JOINED), False)
    sample = sample.astype(np.int32)

    def search(which: np.ndarray, _: int, width: float) -> np.ndarray:
        found, rows = empty_neighbors(len(which), k), np.arange(len(which), dtype=np.int32)
        graph.explore(sample[which], int(width), rows, found, workers)
        return found[0][:, n_own:]

    truth = index.search_exact(index.X[graph.nodes.rows[sample]], k, workers)[0]
    curve = _swept(index, search, truth[:, n_own:], np.array([k - n_own]), context)
    return ceil(curve.least_effort(context.params.target_recall, k - n_own))


def _swept(
    index: Index, search: Search, truth: np.ndarray, ks: np.ndarray, context: BuildContext
) -> RecallCurve:
    def cost(k: int, width: float) -> float:
        return index.cost(k, SearchParams(width))

    widths = effort_grid(index.max_effort, 1.2)
    widths = np.union1d(widths[widths <= WIDEST_BEAM], index.max_effort)
    # A step may cost a few hops a node, where the build took a hundred.
    budget = 8 * max(index.max_effort, 100_000) * (cost(1, 1) - cost(1, 0))
    sweep = partial(sweep_efforts, ks=ks, ends_exact=True, stride=3, budget=budget)
    return sweep(search, cost, truth, widths, context)


def stretched(curve: RecallCurve, n_nodes: int) -> RecallCurve:
    """The curve of a graph that has since grown. Effort grows far slower than it does."""
    efforts = curve.efforts * (n_nodes / curve.efforts[-1]) ** 0.25
    efforts[-1] = n_nodes
    return replace(curve, efforts=efforts)
