"""What the approximate graph searchers share: every kind of query, on one beam search."""

from __future__ import annotations

from math import ceil
from typing import Any

import numpy as np

from .._core.ranking.row_filter import RowFilter
from .._core.transforms.normalizer import DOT_PRODUCT_METRICS
from .._core.utils.arrays import Neighbors, empty_neighbors
from .._core.utils.threads import Workers
from ._building import GraphBuilding
from ._calibration import WIDEST_BEAM, least_width
from ._csr import live_graph
from ._query import Batch, QueryWorkspace
from ._workspace_cache import answer_at_desk, has_desk, open_desk

_N_OWN_SAMPLES = 500
# A wider walk could outlast the second in which Ctrl-C must stop it.
_WIDEST_SHORTCUT = 2048


class GraphSearcher(GraphBuilding):
    """A subclass supplies ``_rule`` and ``_wire``."""

    _metrics = (*DOT_PRODUCT_METRICS, "manhattan", "hamming")
    _uses_blas = False
    _effort_name = "beam_width"
    _effort_step = 1 / 8
    _shortcut = answer_at_desk

    beam_width: float | str

    @property
    def beam_width_(self) -> float:
        return self._effort(self.n_neighbors)

    @property
    def graph_(self) -> Any:
        return live_graph(self, lambda settled: settled._stored.edges())

    def _calibrated_effort(self, k: int) -> float:
        width = super()._calibrated_effort(k)
        if self._curve is not None and k > self._curve.ks[-1]:
            width = max(width, k // 3)  # Among so many, a narrow walk meets ever fewer new.
        return width if self.code_bits_ else ceil(width)  # Codes draw the lots.

    def _loses_to_a_scan(self, width: float) -> bool:
        return width > WIDEST_BEAM and self._fixed_effort() is None

    def _search(self, Q: np.ndarray, k: int, effort: float, workers: Workers) -> Neighbors:
        if self._loses_to_a_scan(effort):
            return self._exact_neighbors(Q, k, workers)
        return self._walk(Q, k, effort, None, workers)

    def _sift(
        self, Q: np.ndarray, k: int, row_filter: RowFilter, workers: Workers
    ) -> Neighbors:
        """Walk through all nodes, but measure only the allowed rows."""
        width = self._effort(row_filter.n_fetched)
        if self._loses_to_a_scan(width):
            return self._scan_allowed(Q, k, row_filter.allowed, workers)
        return self._walk(Q, k, width, row_filter, workers)

    def _walk(
        self,
        Q: np.ndarray,
        k: int,
        width: float,
        row_filter: RowFilter | None,
        workers: Workers,
    ) -> Neighbors:
        network, batch = self._network, Batch(Q, k)
        workers.map(
            lambda share: QueryWorkspace(network, k, width, row_filter).answer_share(
                batch, share
            ),
            len(Q),
            self._walk_cost(width, k if row_filter is None else row_filter.n_fetched),
        )
        return batch.found

    def _walk_cost(self, width: float, k: int) -> float:
        """Rough nanoseconds to fetch and score, keep the beam sorted, and re-rank."""
        network = self._stored
        hop_cost = network.hop_cost + 12 * network.links.shape[1] + max(width, k) / 4
        return (width + 8) * hop_cost + k * self._X.shape[1] / 2

    def _search_cost(self, k: int) -> float:
        return self._walk_cost(self._effort(k), k)

    def _neighbors(self, Q: np.ndarray, k: int, workers: Workers) -> Neighbors:
        width = self._effort(k)
        if self._loses_to_a_scan(width):  # In one go, as each scan encodes the rows.
            return self._exact_neighbors(Q, k, workers.stage("searching", len(Q)))
        found = super()._neighbors(Q, k, workers)
        is_plain = not self.verbose and "feature_names_in_" not in vars(self)
        is_brief = self._id_map.is_settled and max(width, k) <= _WIDEST_SHORTCUT
        if is_plain and is_brief and not has_desk(self, k):
            open_desk(self, k, width, self._walk_cost(width, k))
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
                answerer = QueryWorkspace(network, k, width)
                answerer.answer_own(X, which[part], places[part], *found)

            workers.map(solve, len(which), width * network.hop_cost + k * X.shape[1] / 2)
            return found

        width = ceil(self._effort(k))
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
