"""
Alpha and the sparse neighbourhood graph
========================================

A row links to its nearest candidate, and drops every candidate that is more than
``alpha`` times as far from the row as from that link (chapter 6). A larger ``alpha``
drops fewer, so the graph has more edges and greedy search takes fewer hops.
`~sknnx.VamanaSearcher` prunes in the same way.
"""

from itertools import permutations

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.collections import LineCollection

from sknnx.graphs import greedy_search, sparse_neighborhood_graph

X = np.random.default_rng(0).random((20, 2))

_, axes = plt.subplots(1, 4, figsize=(10, 3.1), layout="constrained")
for ax, alpha in zip(axes, [1, 1.2, 1.5, 2], strict=True):
    graph = sparse_neighborhood_graph(X, alpha=alpha)
    hops = [
        len(greedy_search(graph, X, X[goal], start=start).path) - 1
        for start, goal in permutations(range(len(X)), 2)
    ]
    ax.add_collection(LineCollection(X[np.c_[graph.nonzero()]], color="grey", lw=0.6))
    ax.scatter(*X.T, zorder=2)
    ax.set(title=f"alpha = {alpha}", xticks=[], yticks=[], aspect="equal")
    ax.set_xlabel(f"{graph.nnz / len(X):.1f} links a row, {np.mean(hops):.1f} hops")
plt.show()
