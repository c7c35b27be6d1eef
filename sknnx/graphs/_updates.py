"""Taking nodes out of a finished graph, and putting new ones in.

As in FreshDiskANN, a node that loses a link looks for another among the links of the
node that left. New nodes are inserted as in the build. The old graph is only read: one
pass writes the new one, mended and numbered afresh, so that no trace of a node remains.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._core.utils.threads import Workers
from ._graph import Graph, PruneParams, no_links
from ._nodes import Nodes
from ._prune import Pruner

_N_PIONEERS = 64


def updated(
    old: Graph,
    nodes: Nodes,
    origins: np.ndarray,
    rule: PruneParams,
    rng: np.random.Generator,
    workers: Workers,
) -> Graph:
    """Like `edited`, and keep the grid and the order in memory fit for the new nodes."""
    added = np.flatnonzero(origins < 0)
    is_suited = nodes.suit(added, workers.quiet)
    if not is_suited:  # The links hold on any grid.
        nodes = nodes.regridded(rng, workers)
        is_suited = nodes.suit(added, workers.quiet)
    if rng.random() < 8 * len(added) / len(nodes):  # About once an eighth are new.
        order = nodes.by_place(rng)
        nodes, origins = nodes.renumbered(order), origins[order]
    if is_suited:
        return edited(old, nodes, origins, rule, rng, workers)
    # They are too few to sway the grid, so they choose their links on the rows.
    uncoded = nodes.encoded(replace(nodes.grid, n_bits=0), workers)
    network = edited(old, uncoded, origins, rule, rng, workers)
    return replace(network, nodes=network.nodes.encoded(nodes.grid, workers))


def edited(
    old: Graph,
    nodes: Nodes,
    origins: np.ndarray,
    rule: PruneParams,
    rng: np.random.Generator,
    workers: Workers,
) -> Graph:
    """The network of the first nodes, given each one's number in the old one, or -1.

    Some node must be an old one. The result is not `Graph.connected` yet.
    """
    levels = _levels(old, origins, rule, rng)
    # A layer holds the first nodes, and the very first must have links to start from.
    order = np.lexsort(((origins < 0) & (levels > 0), -levels))
    nodes = nodes.renumbered(np.r_[order, len(order) : len(nodes)])
    origins, levels = origins[order].astype(np.int32), levels[order]
    numbers = np.full(len(old.links), -1, np.int32)
    numbers[origins[origins >= 0]] = np.flatnonzero(origins >= 0)
    leaders = _survivors(old.leaders, numbers)
    if levels[0] or not len(leaders):
        leaders = np.flatnonzero(origins >= 0)[:1].astype(np.int32)
    layers, lacking = [], []
    for level, links in enumerate(old.layers[: levels[0] + 1]):
        size = int(np.count_nonzero(levels >= level))
        layer = Graph(nodes, (no_links(size, links.shape[1]),), leaders)
        lacking.append(_mend(layer, links, origins, numbers, rule, workers.quiet))
        layers.append(layer.links)
    network = Graph(nodes, tuple(layers), leaders, _heirs(old, numbers))
    # From the base up, so that no descent lands on a node with no links below.
    layers[0] = _insert(network, rng.permutation(lacking[0]), rule, workers)
    for level in range(1, len(layers)):
        upper, order = Graph(nodes, tuple(layers[level:]), leaders), lacking[level]
        layers[level] = _insert(upper, rng.permutation(order), rule.upper, workers.quiet)
    return replace(network, layers=tuple(layers), contrast=old.contrast)


def withholding(
    network: Graph,
    withheld: np.ndarray,
    rule: PruneParams,
    rng: np.random.Generator,
    workers: Workers,
) -> Graph:
    """The network as if some nodes, which it numbers last, had never been in it.

    Mending knits a node's neighbours together, which flatters a query with that node.
    Under pruning, not mending wrongs it by about as much, as the node has kept links
    between them out. So there, half of the nodes pass their links on; elsewhere, none.
    """
    mute = withheld[:: 1 + (rule.alpha < np.inf)]
    old = network.resized(*network.links.shape)
    old.links[mute] = mute[:, None]
    others = np.delete(np.arange(len(old.links)), withheld)
    nodes = old.nodes.renumbered(np.r_[others, withheld])
    return edited(old, nodes, others, rule, rng, workers)


def with_fresh_leaders(
    network: Graph, n_leaders: int, share_kept: float, rng: np.random.Generator
) -> Graph:
    """Keep a flat network's leaders a fair sample, by drawing a share of them anew."""
    if len(network.layers) > 1:
        return network
    kept = rng.permutation(network.leaders)[: rng.binomial(n_leaders, share_kept)]
    drawn = rng.choice(len(network.links), n_leaders - len(kept)).astype(np.int32)
    return replace(network, leaders=np.union1d(kept, drawn))


def _levels(
    old: Graph, origins: np.ndarray, rule: PruneParams, rng: np.random.Generator
) -> np.ndarray:
    """The highest layer of each node: the one that it had, or else a random one."""
    is_old, levels = origins >= 0, np.zeros(len(origins), int)
    for layer in old.layers[1:]:
        levels += is_old & (origins < len(layer))
    if top := levels.max():
        drawn = rng.geometric(1 - 1 / max(rule.n_links, 2), np.count_nonzero(~is_old))
        levels[~is_old] = np.minimum(drawn - 1, top)
    return levels


def _survivors(old_nodes: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    return numbers[old_nodes][numbers[old_nodes] >= 0]


def _heirs(old: Graph, numbers: np.ndarray) -> np.ndarray:
    """The islands' starts. One that leaves hands over to the first link that stays."""
    lines = np.c_[old.islands, old.links[old.islands]]
    firsts = (numbers[lines] >= 0).argmax(axis=1)
    return _survivors(lines[np.arange(len(lines)), firsts], numbers)


def _mend(
    layer: Graph,
    old_links: np.ndarray,
    origins: np.ndarray,
    numbers: np.ndarray,
    rule: PruneParams,
    workers: Workers,
) -> np.ndarray:
    """Fill an empty layer from the old one. Returns the nodes that still lack links."""
    lacking = workers.map(
        lambda part: Pruner(layer, rule).mend(
            old_links, origins, numbers, part.start, part.stop
        ),
        len(layer.links),
        4 * layer.hop_cost,
    )
    return np.concatenate(lacking)


def _insert(
    network: Graph, order: np.ndarray, rule: PruneParams, workers: Workers
) -> np.ndarray:
    """The base, with the nodes linked.

    They may all lie in a region of their own, to which no old link leads. So they are
    batched as if the graph were empty, and the first of them start the others' walks.
    """
    leaders = np.union1d(network.leaders, order[:_N_PIONEERS])
    return replace(network, leaders=leaders).inserted(order, 0, rule, workers).links
