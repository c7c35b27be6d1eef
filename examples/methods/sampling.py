"""
Counts become products
======================

Wedge sampling draws rows with chances that follow their inner products with the query.
The ten best, in orange, stand out well before the draws near the data's 200,000 entries.
"""

import matplotlib.pyplot as plt
import numpy as np

from sknnx import WedgeSamplingSearcher

query, X = np.split(np.random.default_rng(0).lognormal(sigma=1.5, size=(2001, 100)), [1])
products = X @ query[0]
colors = np.where(products >= np.sort(products)[-10], "tab:orange", "tab:blue")
searcher = WedgeSamplingSearcher(10, n_draws=1000, n_candidates=50, random_state=0).fit(X)

_, axes = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
for ax, n_draws in zip(axes, [1000, 5000, 25_000], strict=True):
    counts = searcher.set_params(n_draws=n_draws).sample_counts(query)
    ax.scatter(products, counts[0], s=8, c=colors)
    ax.set(title=f"{n_draws:,} draws", xlabel="Inner product")
axes[0].set_ylabel("Count")
plt.show()
