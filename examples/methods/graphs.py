"""
Greedy walks
============

A walk moves to whichever link is nearest to the query, the star. With only the nearest
rows as links it can get stuck. On the Delaunay graph it always arrives, in small steps.
Long links get it there sooner.
"""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.collections import LineCollection

from sknnx import BruteSearcher, VamanaSearcher
from sknnx.graphs import delaunay_graph, greedy_search

X = np.random.default_rng(0).random((300, 2))
start, query = X.sum(axis=1).argmin(), np.array([0.9, 0.9])
vamana = VamanaSearcher(max_degree=10, alpha=1.5, beam_width=10, random_state=0)
graphs = {
    "Four nearest rows": BruteSearcher(4).fit(X).kneighbors_graph(),
    "Delaunay": delaunay_graph(X),
    "Vamana": vamana.fit(X).graph_,
}

_, axes = plt.subplots(1, 3, figsize=(9, 3.5), layout="constrained")
for ax, (name, graph) in zip(axes, graphs.items(), strict=True):
    path = greedy_search(graph, X, query, start=start).path
    ax.add_collection(LineCollection(X[np.c_[graph.nonzero()]], color="silver", lw=0.4))
    ax.plot(*X[path].T, marker="o", markersize=4, color="tab:red")
    ax.plot(*query, "k*", markersize=12)
    ax.set(
        title=name, xlabel=f"Hops: {len(path) - 1}", xticks=[], yticks=[], aspect="equal"
    )
plt.show()
