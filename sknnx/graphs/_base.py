"""What the approximate graph searchers share: every kind of query, on one beam search."""

from __future__ import annotations

from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from .._core.frame import FRAME_METRICS
from .._core.params import steady
from .._core.sieve import Sieve
from .._core.threads import Workers
from .._core.vectors import Neighbors, empty_neighbors
from ._answer import Answerer
from ._building import GraphBuilding
from ._calibration import WIDEST_BEAM, least_width
from ._network import Network
from ._sparse import live_graph

_N_OWN_SAMPLES = 500
# A wider walk could outlast the second in which Ctrl-C must stop it.
_WIDEST_SHORTCUT = 2048


class _Desk(NamedTuple):
    """Answerers that are ready for single queries, and the parameters they were for."""

    k: Any
    beam_width: Any
    target_recall: Any
    n_jobs: Any
    idle: list[Answerer]


# Scratch space is no part of a fitted searcher, which queries never change.
_desks: WeakKeyDictionary[Network, _Desk] = WeakKeyDictionary()


class GraphSearcher(GraphBuilding):
    """A subclass supplies ``_rule`` and ``_wire``."""

    _metrics = (*FRAME_METRICS, "manhattan", "hamming")
    _uses_blas = False
    _effort_name = "beam_width"

    beam_width: int | str

    @property
    def beam_width_(self) -> int:
        return int(self._effort(self.n_neighbors))

    @property
    def graph_(self) -> Any:
        return live_graph(self, lambda settled: settled._stored.edges())

    def _search(self, Q: np.ndarray, k: int, effort: int, workers: Workers) -> Neighbors:
        if effort > WIDEST_BEAM and self._fixed_effort() is None:
            return self._exact_neighbors(Q, k, workers)
        return self._walk(Q, k, effort, None, workers)

    def _sift(self, Q: np.ndarray, k: int, sieve: Sieve, workers: Workers) -> Neighbors:
        """Walk through all nodes, but measure only the allowed rows."""
        width = int(self._effort(sieve.reach))
        if width > WIDEST_BEAM and self._fixed_effort() is None:
            return self._scan_allowed(Q, k, sieve.allowed, workers)
        return self._walk(Q, k, width, sieve, workers)

    def _walk(
        self, Q: np.ndarray, k: int, width: int, sieve: Sieve | None, workers: Workers
    ) -> Neighbors:
        network, (distances, indices) = self._network, empty_neighbors(len(Q), k)

        def solve(part: slice) -> None:
            answerer = Answerer(network, k, width, sieve)
            answerer.answer_all(Q[part], distances[part], indices[part])

        cost = self._walk_cost(width, k if sieve is None else sieve.reach)
        workers.map(solve, len(Q), cost, most=max(len(Q) // 8, 64))
        return distances, indices

    def _walk_cost(self, width: float, k: int) -> float:
        """Rough nanoseconds to fetch and score, keep the beam sorted, and re-rank."""
        network = self._stored
        hop_cost = network.hop_cost + 12 * network.links.shape[1] + max(width, k) / 4
        return (width + 8) * hop_cost + k * self._X.shape[1] / 2

    def _search_cost(self, k: int) -> float:
        return self._walk_cost(self._effort(k), k)

    def _shortcut(self, X: Any, k: Any) -> Neighbors | None:
        """One query in a plain array: reuse an answerer, while the parameters last."""
        if type(X) is not np.ndarray or X.shape[:1] != (1,) or self.verbose is not False:
            return None
        k = self.n_neighbors if k is None else k
        try:
            its_k, beam_width, target_recall, n_jobs, idle = _desks[self._stored]
        except KeyError:
            return self._open_desk(X, k)
        if not (
            its_k == k
            and type(its_k) is type(k)
            and beam_width is self.beam_width
            and target_recall is self.target_recall
            and n_jobs is self.n_jobs
        ):
            return self._open_desk(X, k)
        try:
            answerer = idle.pop()
        except IndexError:  # Other threads have them all.
            return self._open_desk(X, k, idle)
        found = answerer.answer_one(X)
        idle.append(answerer)
        return found

    @steady
    def _open_desk(
        self, X: np.ndarray, k: Any, idle: list[Answerer] | None = None
    ) -> Neighbors:
        """Answer with every check, which vouches for the parameters from then on."""
        Q, workers = self._check_queries(X)
        found = self._neighbors(Q, self._check_count(k, False), workers)
        width = int(self._effort(k))
        if max(width, k) <= _WIDEST_SHORTCUT and not hasattr(self, "feature_names_in_"):
            idle = [] if idle is None else idle
            idle.append(Answerer(self._network, k, width).detached())
            parameters = (k, self.beam_width, self.target_recall, self.n_jobs)
            _desks[self._stored] = _Desk(*parameters, idle)
        return found

    def _own_neighbors(self, k: int, workers: Workers) -> Neighbors:
        """Start at each row's own node, with as narrow a beam as a sample shows will do."""
        X, network = self._X, self._network
        nodes, n_nodes = network.nodes, len(network.nodes)
        # Under inner product, a row's answers are not near it.
        if self._metric.name == "inner_product" or n_nodes < max(4 * _N_OWN_SAMPLES, 8 * k):
            return super()._own_neighbors(k, workers)

        def explore(
            which: np.ndarray, width: int, places: np.ndarray, n: int, workers: Workers
        ) -> Neighbors:
            found = empty_neighbors(n, k)

            def solve(part: slice) -> None:
                answerer = Answerer(network, k, width)
                answerer.answer_own(X, which[part], places[part], *found)

            workers.map(solve, len(which), width * network.hop_cost + k * X.shape[1] / 2)
            return found

        width = int(self._effort(k))
        if self._fixed_effort() is None:
            sample = self._rng(4).choice(n_nodes, _N_OWN_SAMPLES, False).astype(np.int32)

            def probe(which: np.ndarray, k: int, width: int) -> np.ndarray:
                places = np.arange(len(which), dtype=np.int32)
                found = explore(sample[which], width, places, len(which), workers.quiet)
                return found[0][:, k > 1 :]  # A row is no credit to its own search.

            kth = self._exact_neighbors(X[nodes.rows[sample]], k, workers.quiet)[0][:, -1]
            width = least_width(probe, kth, k, n_nodes, self.target_recall)
            if width > WIDEST_BEAM:
                return self._exact_neighbors(X, k, workers.stage("searching", len(X)))
        everyone = np.arange(n_nodes, dtype=np.int32)
        distances, indices = explore(
            everyone, width, nodes.rows, len(X), workers.stage("searching", n_nodes)
        )
        short = nodes.rows[indices[nodes.rows, -1] < 0]
        if len(short):
            distances[short], indices[short] = self._neighbors(X[short], k, workers.quiet)
        if len(nodes.next_copy):
            firsts = nodes.with_copies(everyone)[1]
            return distances[firsts], indices[firsts]
        return distances, indices
