"""
Accuracy against clusters probed
================================

Chapter 7 cuts n rows into √n clusters, and asks how often the best row lies in the first
few that a query is routed to. On data with structure a small share of them is enough.
On independent Gaussian features, about half of the data must be read.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits, load_sample_image
from sklearn.feature_extraction.image import extract_patches_2d
from sklearn.model_selection import train_test_split

from sknnx import IVFSearcher
from sknnx.evaluation import routing_ranks

photo = load_sample_image("china.jpg").mean(axis=2)
patches = extract_patches_2d(photo, (8, 8), max_patches=20_000, random_state=0)
patches = patches.reshape(-1, 64)
collections = {
    "Digits": load_digits().data,
    "Patches of a photograph": patches - patches.mean(axis=1, keepdims=True),
    "Gaussian": np.random.default_rng(0).normal(size=(20_000, 64)),
}

_, axes = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
for ax, metric in zip(axes, ["euclidean", "inner_product"], strict=True):
    for name, rows in collections.items():
        X, Q = train_test_split(rows, test_size=500, random_state=0)
        n_clusters = round(len(X) ** 0.5)
        # As in the book, a row is in one list. A fixed n_probes skips the calibration.
        searcher = IVFSearcher(
            n_clusters=n_clusters,
            n_assignments=1,
            n_probes=1,
            metric=metric,
            random_state=0,
        )
        ranks = routing_ranks(searcher.fit(X), Q)
        probed = np.arange(1, n_clusters + 1)
        accuracy = (ranks[:, None] <= probed).mean(axis=0)
        ax.plot(100 * probed / n_clusters, accuracy, label=name)
    ax.set(title=metric, xlabel="Clusters probed, %", xlim=(0, 50), ylim=(0, 1.02))
axes[0].set_ylabel("Top-1 accuracy")
axes[1].legend()
plt.show()
