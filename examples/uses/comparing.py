"""
Comparing searchers on your data
================================

A sweep moves ``target_recall`` without a refit, and measures recall and speed at each
step. The order of the searchers depends on the data, and on the size of the batch.
"""

import matplotlib.pyplot as plt
import numpy as np

from sknnx import IVFSearcher, RPForestSearcher, VamanaSearcher
from sknnx.evaluation import SweepDisplay

rng = np.random.default_rng(0)
rows = np.tanh(rng.normal(size=(11_000, 12)) @ rng.normal(size=(12, 64)) / 4)
X, Q = np.split(rows.astype(np.float32), [10_000])

_, ax = plt.subplots(figsize=(7, 4), layout="constrained")
for kind in (IVFSearcher, VamanaSearcher, RPForestSearcher):
    SweepDisplay.from_estimator(kind(10, random_state=0).fit(X), Q, ax=ax)
plt.show()
