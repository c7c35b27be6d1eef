"""
Grouping near-duplicates
========================

With ``min_samples=1`` every row is a core row. DBSCAN's clusters are then the groups of
rows that are linked by short distances, and one row of each makes a set without copies.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits

from sknnx import DBSCAN

rng = np.random.default_rng(0)
originals = load_digits().data
copies = originals[rng.integers(200, size=600)] + rng.normal(0, 0.25, (600, 64))
X = rng.permutation(np.r_[originals, copies])

groups = DBSCAN(eps=4, min_samples=1).fit_predict(X)
_, kept, sizes = np.unique(groups, return_index=True, return_counts=True)
print(f"{len(X)} rows hold {len(kept)} distinct images, of {len(originals)} originals.")

_, axes = plt.subplots(4, 6, figsize=(6, 4), layout="constrained")
for row, group in zip(axes, np.argsort(-sizes), strict=False):
    for ax, image in zip(row, X[groups == group], strict=False):
        ax.imshow(image.reshape(8, 8), cmap="gray_r")
        ax.set(xticks=[], yticks=[])
    row[0].set_ylabel(f"{sizes[group]} copies")
plt.show()
