"""
Where one leaf is not enough
============================

A query that opens only its own leaf misses neighbours just across a cut: it does so in
the red areas. Leaves that overlap mend most of that, and so do more trees. The exact
trees go back to the other leaves, and never miss.
"""

import matplotlib.pyplot as plt
import numpy as np

from sknnx import BruteSearcher, KDTreeSearcher, RPForestSearcher, SpillTreeSearcher

X = np.random.default_rng(0).random((300, 2))
grid = np.dstack(np.meshgrid(*2 * [np.linspace(0, 1, 200)]))
Q = grid.reshape(-1, 2)
_, nearest = BruteSearcher(1).fit(X).kneighbors(Q)

shared = {"leaf_size": 40, "directions": "dense", "candidate_share": 1, "random_state": 0}
searchers = {
    "k-d tree, defeatist": KDTreeSearcher(1, leaf_size=40, search="defeatist"),
    "Random projections": RPForestSearcher(1, n_trees=1, n_leaves=1, **shared),
    "Spill tree": SpillTreeSearcher(1, n_trees=1, n_leaves=1, overlap=0.05, **shared),
    "Forest of two": RPForestSearcher(1, n_trees=2, n_leaves=2, **shared),
}

_, axes = plt.subplots(1, 4, figsize=(10, 3.1), layout="constrained")
for ax, (name, searcher) in zip(axes, searchers.items(), strict=True):
    missed = (searcher.fit(X).kneighbors(Q)[1] != nearest).reshape(grid.shape[:2])
    ax.imshow(missed, origin="lower", extent=(0, 1, 0, 1), cmap="Reds", vmin=0, vmax=1.6)
    ax.scatter(*X.T, s=3, color="black")
    ax.set(title=name, xlabel=f"{missed.mean():.1%} missed", xticks=[], yticks=[])
plt.show()
