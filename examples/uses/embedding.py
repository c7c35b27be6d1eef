"""
A graph for t-SNE
=================

A searcher is a transformer to the neighbour graph, which scikit-learn's estimators take
with ``metric="precomputed"``. t-SNE needs ``3 * perplexity + 1`` neighbours.
"""

import matplotlib.pyplot as plt
from sklearn.datasets import load_digits
from sklearn.manifold import TSNE
from sklearn.pipeline import make_pipeline

from sknnx import AutoSearcher

X, y = load_digits(n_class=5, return_X_y=True)
perplexity = 20
pipeline = make_pipeline(
    AutoSearcher(3 * perplexity + 1),
    TSNE(
        perplexity=perplexity,
        metric="precomputed",
        init="random",
        max_iter=400,
        random_state=0,
    ),
)

_, ax = plt.subplots(figsize=(6, 4.5), layout="constrained")
dots = ax.scatter(*pipeline.fit_transform(X).T, c=y, cmap="tab10", vmax=9, s=8)
ax.legend(*dots.legend_elements(), title="Digit")
ax.set(xticks=[], yticks=[])
plt.show()
