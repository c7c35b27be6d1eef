"""What the approximate graph searchers share: all but the choice of edges."""

from __future__ import annotations

from abc import abstractmethod
from copy import copy
from dataclasses import replace
from math import isqrt
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from .._core.frame import FRAME_METRICS
from .._core.sieve import Sieve
from .._core.threads import Workers
from .._core.vectors import Neighbors, empty_neighbors
from ..base import ApproximateSearcher
from ..base._curve import RecallCurve
from ._answer import Answerer
from ._calibration import (
    WIDEST_BEAM,
    typical_contrast,
    beam_curve,
    least_width,
    search_without,
    stretched,
)
from ._editing import edited, withholding
from ._network import Network, Rule
from ._nodes import Nodes
from ._sparse import live_graph

_MOST_WITHHELD = 2500
_N_OWN_SAMPLES = 500
_MOST_LEADERS = 128
_N_WINNERS = 128
_LARGEST_K = 64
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


def _n_withheld(n_nodes: int) -> int:
    return min(max(n_nodes // 8, min(n_nodes // 4, 64)), _MOST_WITHHELD)


class GraphSearcher(ApproximateSearcher):
    """A subclass supplies ``_rule`` and ``_wire``."""

    _metrics = (*FRAME_METRICS, "manhattan", "hamming")
    _uses_blas = False
    _effort_name = "beam_width"

    beam_width: int | str
    _stored: Network  # Without the rows, which ``_X`` holds.

    @abstractmethod
    def _rule(self) -> Rule:
        """Check the parameters, and say how a node that is inserted gets its links."""

    @abstractmethod
    def _wire(self, nodes: Nodes, n_nodes: int, rule: Rule, workers: Workers) -> Network:
        """Link the first ``n_nodes``."""

    def _n_leaders(self, n_nodes: int) -> int:
        """How many nodes, drawn at random, are numbered first."""
        return min(isqrt(n_nodes) // 4 + 1, _MOST_LEADERS)

    @property
    def beam_width_(self) -> int:
        return int(self._effort(self.n_neighbors))

    @property
    def graph_(self) -> Any:
        return live_graph(self, lambda settled: settled._stored.edges())

    @property
    def _network(self) -> Network:
        return replace(self._stored, nodes=replace(self._stored.nodes, X=self._X))

    def _store(self, network: Network) -> None:
        self._stored = replace(network, nodes=replace(network.nodes, X=np.empty(0)))

    def _max_effort(self) -> int:
        return len(self._stored.links)

    def _build(self, X: np.ndarray) -> None:
        self._build_most(X)
        self._insert_rest()

    def _calibrate_on_held_out(self, X: np.ndarray, held_out: np.ndarray) -> None:
        """Build without the last nodes, query with them, and then insert them."""
        self._build_most(X)
        curve = self._measure_on_rest()
        self._insert_rest()
        self._curve = curve

    def _recalibrate(self) -> None:
        """Query with the typical queries, or with nodes that a copy of the graph drops."""
        if self._queries is not None:
            self._calibrate(self._queries, None)
            return
        network, workers, rng = self._network, self._workers().quiet, self._rng(6)
        n_nodes, rule = len(network.links), self._rule().within(len(network.links))
        withheld = rng.choice(n_nodes, _n_withheld(n_nodes), replace=False)
        trial = copy(self)
        trial._finish(withholding(network, withheld, rule, rng, workers), rule, workers)
        self._curve = trial._measure_on_rest()

    def _measure_on_rest(self) -> RecallCurve:
        """The curve of all nodes, from queries with those that are not linked yet."""
        nodes = self._stored.nodes
        withheld = np.arange(self._max_effort(), len(nodes))
        queries = self._X[nodes.rows[withheld]] if len(withheld) else self._X[:1]
        return stretched(self._measure(queries, nodes.with_copies(withheld)[0]), len(nodes))

    def _update(self, kept: np.ndarray, new: np.ndarray) -> bool:
        old, workers = self._stored, self._workers()
        nodes, origins = old.nodes.updated(self._X, workers.quiet)
        n_nodes, added = len(nodes), np.flatnonzero(origins < 0)
        if 4 * (n_nodes - len(added)) < max(n_nodes, len(old.links)):
            return False
        rule, rng = self._rule().within(n_nodes), self._rng(int(nodes.fingerprints.sum()))
        is_suited = nodes.suit(added, workers.quiet)
        if not is_suited:  # The links hold on any grid.
            nodes = nodes.regridded(rng, workers)
            is_suited = nodes.suit(added, workers.quiet)
        if rng.random() < 8 * len(added) / n_nodes:  # As often as it is worth its time.
            order = nodes.by_place(rng)
            nodes, origins = nodes.renumbered(order), origins[order]
        grid = nodes.grid
        if not is_suited:  # Too few to sway the grid: they choose their links on the rows.
            nodes = nodes.encoded(replace(grid, n_bits=0), workers)
        network = edited(old, nodes, origins, rule, rng, workers)
        if not is_suited:
            network = replace(network, nodes=network.nodes.encoded(grid, workers))
        if len(network.layers) == 1:
            network = self._with_fresh_leaders(network, len(added), rng)
        self._finish(network, rule, workers)
        if self._curve is not None and grid.n_bits != old.nodes.grid.n_bits:
            self._recalibrate()
        elif self._curve is not None and n_nodes > self._curve.efforts[-1]:
            self._curve = stretched(self._curve, n_nodes)
        return True

    def _with_fresh_leaders(
        self, network: Network, n_added: int, rng: np.random.Generator
    ) -> Network:
        """Keep the leaders a fair sample, by drawing as many anew as the nodes are new."""
        n_nodes = len(network.links)
        n_leaders = min(self._n_leaders(n_nodes), _MOST_LEADERS)
        kept = rng.permutation(network.leaders)[
            : rng.binomial(n_leaders, 1 - n_added / n_nodes)
        ]
        drawn = rng.choice(n_nodes, n_leaders - len(kept)).astype(np.int32)
        return replace(network, leaders=np.r_[kept, drawn])

    def _calibrate(self, queries: np.ndarray, own_rows: np.ndarray | None) -> None:
        shuffled = queries[self._rng(0).permutation(len(queries))]
        self._curve = self._measure(shuffled, np.empty(0, int))

    def _build_most(self, X: np.ndarray) -> None:
        rule, workers, rng = self._rule(), self._workers(), self._rng(2)
        nodes = Nodes.of(X, self._metric.name, rng, workers)
        n_withheld = _n_withheld(len(nodes))
        n_nodes, rule = len(nodes) - n_withheld, rule.within(len(nodes))
        nodes = nodes.arranged(self._n_leaders(n_nodes), n_withheld, rng)
        self._finish(self._wire(nodes, n_nodes, rule, workers), rule, workers)

    def _insert_rest(self) -> None:
        network, workers = self._network, self._workers()
        n_nodes = len(network.nodes)
        rule = self._rule().within(n_nodes)
        self._finish(network.grown(n_nodes, rule, self._rng(3), workers), rule, workers)

    def _finish(self, network: Network, rule: Rule, workers: Workers) -> None:
        if self._metric.name == "inner_product":
            winners = self._winners(network.nodes, len(network.links), workers.quiet)
            network = replace(network, winners=winners)
        else:
            network = replace(network, contrast=typical_contrast(network, self._rng(7)))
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
        is_winner[np.argsort(nodes.weights[:n_nodes], kind="stable")[:16]] = True
        return np.flatnonzero(is_winner).astype(np.int32)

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
        """Rough nanoseconds to follow links, keep the beam sorted, and measure rows."""
        hop_cost = self._stored.hop_cost + max(width, k) / 2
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
        except (AttributeError, KeyError):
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
