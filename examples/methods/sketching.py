"""
Three ways to be wrong
======================

Estimates of inner products, from sketches of 64 values for rows of 300 non-zero ones.
JL errs alike everywhere. The asymmetric sketch errs only upwards. Threshold sampling
errs least where rows have little in common.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from sklearn.preprocessing import normalize

from sknnx import AsymmetricSketch, JLSketch, ThresholdSamplingSketch

# Each row keeps a different share of the query's features, and moves the others.
rng = np.random.default_rng(0)
n_rows, n_active = 400, 300
values = rng.exponential(size=n_active)
is_moved = rng.random((n_rows, n_active)) < np.linspace(0, 1, n_rows)[:, None]
columns = np.arange(n_active) + is_moved * rng.integers(n_active, 10**6, is_moved.shape)
rows = np.repeat(np.arange(n_rows), n_active)
X = normalize(sp.csr_array((np.tile(values, n_rows), (rows, columns.ravel()))))
query = X[:1]
products = (query @ X.T).toarray()

_, axes = plt.subplots(1, 3, figsize=(9, 3.3), sharey=True, layout="constrained")
kinds = JLSketch, AsymmetricSketch, ThresholdSamplingSketch
for ax, kind in zip(axes, kinds, strict=True):
    sketch = kind(64, random_state=0).fit(X)
    distances = sketch.estimate_distances(
        query, sketch.transform(X), metric="inner_product"
    )
    ax.scatter(products, -distances, s=5)
    ax.axline((0, 0), slope=1, color="black", linewidth=0.8)
    ax.set(title=kind.__name__, xlabel="Inner product")
axes[0].set_ylabel("Estimate")
plt.show()
