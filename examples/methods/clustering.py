"""
Lists and probes
================

Rows are filed under their nearest centroids, and a query, the star, scans only the lists
around it. ``fit`` learns how many lists each recall takes.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial import Voronoi, voronoi_plot_2d

from sknnx import BruteSearcher, IVFSearcher

rng = np.random.default_rng(0)
_, (left, right) = plt.subplots(
    1, 2, figsize=(9, 3.6), width_ratios=[2, 3], layout="constrained"
)

points, query = rng.normal(size=(3000, 2)), np.array([[0.6, 0.4]])
centers = IVFSearcher(n_clusters=30, random_state=0).fit(points).cluster_centers_
router = BruteSearcher().fit(centers)
lists = router.kneighbors(points, 1, return_distance=False)
is_scanned = np.isin(lists.ravel(), router.kneighbors(query, 3, return_distance=False))
left.scatter(*points.T, s=3, c=np.where(is_scanned, "tab:orange", "silver"))
voronoi_plot_2d(Voronoi(centers), left, show_vertices=False, line_width=0.5)
left.plot(*query.T, "k*", markersize=12)
left.set(title="Three lists of thirty", xticks=[], yticks=[], aspect="equal")

X, Q = np.split(rng.normal(size=(22_000, 12)) @ rng.normal(size=(12, 64)), [20_000])
searcher = IVFSearcher(10, random_state=0).fit(X)
targets, probes, recalls = [0.6, 0.7, 0.8, 0.9, 0.95, 0.99], [], []
for target in targets:
    probes.append(searcher.set_params(target_recall=target).n_probes_)
    recalls.append(searcher.score(Q))
right.plot(probes, recalls, marker="o", label="Measured on new queries")
right.plot(probes, targets, "k_", markersize=16, label="target_recall")
right.set(xlabel=f"Lists probed, of {searcher.n_clusters_}", ylabel="Recall")
right.legend(loc="lower right")
plt.show()
