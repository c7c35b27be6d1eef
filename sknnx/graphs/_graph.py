"""The one graph layout, and the insertion that grows it.

A layer is an int32 array with a row of links for each node. Layers above the base hold
ever fewer nodes, always the first ones, so a node has the same number in all of them.

Nodes are inserted in batches. All of a batch search the graph as it was before it, and
then each older node takes its new links in a fixed order. So no thread waits for
another, and the graph does not depend on how many there are.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from .._core.distances.uint8 import Uint8Rows
from .._core.utils.memory import aligned_empty
from .._core.utils.resources import require_memory
from .._core.utils.threads import Workers
from .._core.versioning import stored
from ._nodes import Nodes
from ._prune import Pruner

_LARGEST_BATCH = 2**14
_MOST_ISLANDS = 1024


@dataclass(frozen=True)
class PruneParams:
    """How a node's links are chosen."""

    beam_width: int  # Of the search for candidates.
    alpha: float  # Infinity prunes nothing, and keeps the nearest.
    n_links: int  # The most that a new node makes.
    max_degree: int
    n_lasting: int = 0  # A node's first links, which later ones never displace.

    def within(self, n_nodes: int) -> PruneParams:
        """The same rule, without room that so few nodes could not use."""
        return PruneParams(
            min(max(self.beam_width, self.n_links), n_nodes),
            self.alpha,
            min(self.n_links, n_nodes),
            min(self.max_degree, n_nodes),
            min(self.n_lasting, n_nodes - 1),
        )

    @property
    def upper(self) -> PruneParams:
        """The rule of the layers above the base."""
        return replace(self, max_degree=self.n_links)


def _no_nodes() -> np.ndarray:
    return np.empty(0, np.int32)


@stored("graph")
@dataclass(frozen=True, eq=False)
class Graph:
    nodes: Nodes
    layers: tuple[np.ndarray, ...]  # The base first.
    leaders: np.ndarray  # A random sample; with layers, the first node.
    islands: np.ndarray = field(default_factory=_no_nodes)  # One of each that was cut off.
    winners: np.ndarray = field(default_factory=_no_nodes)  # Under inner product.
    contrast: float = 0.0  # The typical one, or 0 for walks of one width; see _answer.pyx.
    uint8_rows: Uint8Rows | None = None  # For re-ranking, where long rows allow it.

    @property
    def starts(self) -> np.ndarray:
        """Where walks on the base start. The first also starts the top layer."""
        if not len(self.islands) and not len(self.winners):
            return self.leaders
        return np.unique(np.concatenate([self.leaders, self.islands, self.winners]))

    @property
    def links(self) -> np.ndarray:
        return self.layers[0]

    @property
    def hop_cost(self) -> float:
        """Rough nanoseconds to expand a node."""
        size = self.nodes.grid.code_size or 4 * len(self.nodes.grid.origin)
        return self.links.shape[1] * (4 + size / 16)

    def edges(self) -> np.ndarray:
        """The base's links between rows, and the chains of copies."""
        nodes, links = self.nodes, self.links
        owners, slots = np.nonzero(links != np.arange(len(links))[:, None])
        copied = np.flatnonzero(nodes.next_copy >= 0)
        sources = np.r_[nodes.rows[owners], copied]
        targets = np.r_[nodes.rows[links[owners, slots]], nodes.next_copy[copied]]
        return np.c_[sources, targets]

    def resized(self, n_nodes: int, width: int) -> Graph:
        """A copy whose base has room for other numbers of nodes and links."""
        links, kept = no_links(n_nodes, width), self.links[:n_nodes, :width]
        links[: len(kept), : kept.shape[1]] = kept
        return replace(self, layers=(links, *self.layers[1:]))

    def grown(
        self,
        n_nodes: int,
        rule: PruneParams,
        rng: np.random.Generator,
        workers: Workers,
        n_passes: int = 1,
    ) -> Graph:
        """Insert the next nodes in random order, until the base has ``n_nodes``."""
        n_old = len(self.links)
        order = (n_old + rng.permutation(n_nodes - n_old)).astype(np.int32)
        return self.inserted(order, n_old, rule, workers, n_passes)

    def inserted(
        self,
        order: np.ndarray,
        n_linked: int,
        rule: PruneParams,
        workers: Workers,
        n_passes: int = 1,
    ) -> Graph:
        """Link the given nodes, which lie among about ``n_linked`` that have links."""
        n_nodes = max(len(self.links), int(order.max(initial=0)) + 1)
        # Spare room lets a node take many new links for each time that it is pruned.
        has_slack = 16 * len(order) > n_nodes and rule.alpha < np.inf
        network = self.resized(n_nodes, rule.max_degree * (2 + has_slack) // 2)
        workers = workers.stage("linking", len(order) + (n_passes - 1) * n_nodes)
        for batch in _batches(order, n_linked):
            network.link(np.sort(batch), rule, workers)
        for _ in range(n_passes - 1):
            for batch in _batches(np.arange(n_nodes, dtype=np.int32), n_nodes):
                network.link(batch, rule, workers)
        if not has_slack:
            return network
        workers.quiet.map(
            lambda part: Pruner(network, rule).trim(part.start, part.stop),
            n_nodes,
            rule.max_degree * network.hop_cost / 4,
        )
        return network.resized(n_nodes, rule.max_degree)

    def link(self, batch: np.ndarray, rule: PruneParams, workers: Workers) -> None:
        """Give each node of a batch its links, and offer it to those it links to."""
        chosen = np.empty((len(batch), self.links.shape[1]), np.int32)
        workers.map(
            lambda part: Pruner(self, rule).choose(batch[part], chosen[part]),
            len(batch),
            2 * rule.beam_width * self.hop_cost,
            most=max(len(batch) // 8, 64),
        )
        self.links[batch] = chosen
        self.link_back(batch, chosen, rule, workers.quiet)

    def link_back(
        self, batch: np.ndarray, chosen: np.ndarray, rule: PruneParams, workers: Workers
    ) -> None:
        edges = (chosen.astype(np.int64) << 32 | batch[:, None])[chosen != batch[:, None]]
        edges.sort()
        workers.map(
            lambda part: Pruner(self, rule).link_back(edges, part.start, part.stop),
            len(edges),
            2 * self.hop_cost,
        )

    def connected(self, rule: PruneParams, workers: Workers) -> Graph:
        """Link every node that no walk could reach. Large islands also get a start."""
        n = len(self.links)
        (gains,) = workers.quiet.map(lambda _: Pruner(self, rule).connect(), 1, 200 * n)
        islands = np.flatnonzero(gains > self.links.shape[1] // 2)
        islands = islands[np.argsort(-gains[islands], kind="stable")]
        islands = np.concatenate([self.islands, islands], dtype=np.int32)
        return replace(self, islands=islands[:_MOST_ISLANDS])


def no_links(n_nodes: int, width: int) -> np.ndarray:
    require_memory(
        8 * n_nodes * width,
        f"{width:,} links for each of {n_nodes:,} rows",
        "Ask for fewer.",
    )
    links = aligned_empty((n_nodes, width), np.int32)
    links[:] = np.arange(n_nodes, dtype=np.int32)[:, None]
    return links


def seedling(nodes: Nodes) -> Graph:
    """The network of the first node alone."""
    return Graph(nodes, (no_links(1, 1),), np.zeros(1, np.int32))


def flat_network(
    nodes: Nodes,
    n_starts: int,
    rule: PruneParams,
    rng: np.random.Generator,
    workers: Workers,
) -> Graph:
    """The network of the first nodes, which all start its walks."""
    network = seedling(nodes).grown(n_starts, rule, rng, workers.quiet)
    return replace(network, leaders=np.arange(n_starts, dtype=np.int32))


def _batches(order: np.ndarray, n_linked: int) -> Iterator[np.ndarray]:
    """The nodes of a batch cannot see each other, so it is small beside the graph."""
    while len(order):
        size = min(n_linked // 8 + 1, _LARGEST_BATCH)
        yield order[:size]
        order, n_linked = order[size:], n_linked + size
