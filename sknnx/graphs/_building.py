"""The life of an approximate graph: it is built, calibrated, and updated in place.

A row that has been linked flatters the graph. So the build leaves the last nodes out
until they have served as queries, and a later calibration takes some out of a copy.
"""

from __future__ import annotations

from abc import abstractmethod
from copy import copy
from dataclasses import replace
from math import isqrt

import numpy as np

from .._core.distances.uint8 import Uint8Rows
from .._core.utils.threads import Workers
from .._legacy import ApproximateSearcher
from .._legacy._recall_curve import RecallCurve
from ._calibration import beam_curve, search_without, stretched, with_contrast
from ._graph import Graph, PruneParams
from ._nodes import Nodes
from ._updates import updated, with_fresh_leaders, withholding

_MOST_WITHHELD = 2500
_MOST_LEADERS = 128
_N_WINNERS = 128
_LARGEST_K = 64
_LEAST_FOR_LATTICE = 256  # Features. Shorter rows are a small part of what a query reads.


class GraphBuilding(ApproximateSearcher):
    _stored: Graph  # Without the rows, which ``_X`` holds.

    @abstractmethod
    def _rule(self) -> PruneParams:
        """Check the parameters, and say how a node that is inserted gets its links."""

    @abstractmethod
    def _wire(
        self, nodes: Nodes, n_nodes: int, rule: PruneParams, workers: Workers
    ) -> Graph:
        """Link the first ``n_nodes``."""

    def _n_leaders(self, n_nodes: int) -> int:
        """How many nodes, drawn from all over the data, are numbered first."""
        return min(isqrt(n_nodes) // 4 + 1, _MOST_LEADERS)

    @property
    def _network(self) -> Graph:
        return replace(self._stored, nodes=replace(self._stored.nodes, X=self._X))

    def _store(self, network: Graph) -> None:
        self._stored = replace(network, nodes=replace(network.nodes, X=np.empty(0)))

    def _max_effort(self) -> int:
        return len(self._stored.links)

    def _build(self, X: np.ndarray) -> None:
        self._build_most(X)
        self._insert_rest()

    def _build_most(self, X: np.ndarray) -> None:
        rule, workers, rng = self._rule(), self._workers(), self._rng(2)
        nodes = Nodes.of(X, self._metric.name, rng, workers)
        n_withheld = _n_withheld(len(nodes))
        n_nodes, rule = len(nodes) - n_withheld, rule.within(len(nodes))
        nodes = nodes.arranged(self._n_leaders(n_nodes), n_withheld, rng)
        network = with_contrast(self._wire(nodes, n_nodes, rule, workers), rng)
        self._finish(network, rule, workers)

    def _insert_rest(self) -> None:
        network, workers = self._network, self._workers()
        n_nodes = len(network.nodes)
        rule = self._rule().within(n_nodes)
        self._finish(network.grown(n_nodes, rule, self._rng(3), workers), rule, workers)

    def _update(self, kept: np.ndarray, new: np.ndarray) -> bool:
        old, workers = self._stored, self._workers()
        nodes, origins = old.nodes.updated(self._X, workers.quiet)
        n_nodes, n_stayers = len(nodes), np.count_nonzero(origins >= 0)
        if 4 * n_stayers < max(n_nodes, len(old.links)):
            return False  # Too little is left to build on.
        # Each update draws afresh, and the same update draws the same.
        rule, rng = self._rule().within(n_nodes), self._rng(int(nodes.fingerprints.sum()))
        network = updated(old, nodes, origins, rule, rng, workers)
        n_leaders = min(self._n_leaders(n_nodes), _MOST_LEADERS)
        network = with_fresh_leaders(network, n_leaders, n_stayers / n_nodes, rng)
        self._finish(network, rule, workers)
        if self._curve is not None and self.code_bits_ != old.nodes.grid.n_bits:
            self._recalibrate()
        elif self._curve is not None and n_nodes > self._curve.efforts[-1]:
            self._curve = stretched(self._curve, n_nodes)
        return True

    def _finish(self, network: Graph, rule: PruneParams, workers: Workers) -> None:
        if self._metric.name == "inner_product":
            winners = self._winners(network.nodes, len(network.links), workers.quiet)
            network = replace(network, winners=winners)
        if network.uint8_rows is None and self._X.shape[1] >= _LEAST_FOR_LATTICE:
            uint8_rows = Uint8Rows.of(self._X, self._metric.name, workers.quiet)
            network = replace(network, uint8_rows=uint8_rows)
        self._store(network.connected(rule, workers))
        self.code_bits_ = network.nodes.grid.n_bits

    def _winners(self, nodes: Nodes, n_nodes: int, workers: Workers) -> np.ndarray:
        """Of the first nodes, the longest and those that most often answer a sample.

        Under inner product a few long rows win most queries, so walks start from them.
        """
        withheld = nodes.with_copies(np.arange(n_nodes, len(nodes)))[0]
        sample = self._X[nodes.rows[self._rng(5).choice(n_nodes, _N_WINNERS)]]
        others = search_without(self._X, self._metric, withheld, workers)
        answers = others.search(sample, min(n_nodes, 8), workers)[1]
        rows, counts = np.unique(answers, return_counts=True)
        frequent = rows[np.argsort(-counts, kind="stable")[:_N_WINNERS]]
        is_winner = np.isin(nodes.rows[:n_nodes], frequent)
        is_winner[nodes.longest(16, n_nodes)] = True
        return np.flatnonzero(is_winner).astype(np.int32)

    def _calibrate_on_held_out(self, X: np.ndarray, held_out: np.ndarray) -> None:
        self._build_most(X)
        curve = self._measure_on_rest()
        self._insert_rest()
        self._curve = curve

    def _calibrate(self, queries: np.ndarray, own_rows: np.ndarray | None) -> None:
        shuffled = queries[self._rng(0).permutation(len(queries))]
        self._curve = self._measure(shuffled, np.empty(0, int))

    def _recalibrate(self) -> None:
        workers, rng, n_nodes = self._workers().quiet, self._rng(6), self._max_effort()
        self._store(with_contrast(self._network, rng))
        if self._queries is not None:
            self._calibrate(self._queries, None)
            return
        withheld = rng.choice(n_nodes, _n_withheld(n_nodes), replace=False)
        trial, rule = copy(self), self._rule().within(n_nodes)
        network = withholding(self._network, withheld, rule, rng, workers)
        trial._finish(network, rule, workers)
        self._curve = trial._measure_on_rest()

    def _measure_on_rest(self) -> RecallCurve:
        """The curve of all nodes, from queries with those that are not linked yet."""
        nodes = self._stored.nodes
        withheld = np.arange(self._max_effort(), len(nodes))
        queries = self._X[nodes.rows[withheld]] if len(withheld) else self._X[:1]
        return stretched(self._measure(queries, nodes.with_copies(withheld)[0]), len(nodes))

    def _measure(self, queries: np.ndarray, withheld: np.ndarray) -> RecallCurve:
        workers = self._workers().quiet
        others = search_without(self._X, self._metric, withheld, workers)
        ks = np.minimum([1, 4, self.n_neighbors, _LARGEST_K], len(self._X) - len(withheld))
        return beam_curve(
            lambda which, k, width: self._search(queries[which], k, width, workers)[0],
            lambda part, k: others.search(queries[part], k, workers)[0],
            len(queries),
            np.unique(np.r_[ks, min(16, ks[-1])]),
            self._max_effort(),
            self.target_recall,
        )


def _n_withheld(n_nodes: int) -> int:
    return min(max(n_nodes // 8, min(n_nodes // 4, 64)), _MOST_WITHHELD)
