"""
Three kinds of nearest
======================

Each region holds the queries that one row answers. Cosine sees only directions. Under
inner product only the rows on the convex hull are ever the best.
"""

import matplotlib.pyplot as plt
import numpy as np

from sknnx import BruteSearcher

X = np.random.default_rng(3).uniform(-0.8, 0.8, size=(10, 2))
grid = np.dstack(np.meshgrid(*2 * [np.linspace(-1, 1, 300)]))
colors = plt.colormaps["tab10"](np.arange(len(X)))

_, axes = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
for ax, metric in zip(axes, ["euclidean", "cosine", "inner_product"], strict=True):
    _, best = BruteSearcher(1, metric=metric).fit(X).kneighbors(grid.reshape(-1, 2))
    regions = colors[best.reshape(grid.shape[:2])]
    ax.imshow(regions, origin="lower", extent=(-1, 1, -1, 1), alpha=0.4)
    ax.scatter(*X.T, c=colors, edgecolor="black")
    ax.set(title=metric, xticks=[], yticks=[])
plt.show()
