"""
Six bits a point
================

The dots are what codes decode to. A vector quantizer places all 64 freely, which only
works for short codes. The others build them from two codebooks of eight words.
"""

import matplotlib.pyplot as plt
import numpy as np

from sknnx import (
    OptimizedProductQuantizer,
    ProductQuantizer,
    ResidualQuantizer,
    VectorQuantizer,
)

X = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.85], [0.85, 1]], 4000)
two_codebooks = {"n_codebooks": 2, "n_bits": 3, "random_state": 0}
quantizers = {
    "Vector": VectorQuantizer(n_bits=6, random_state=0),
    "Product": ProductQuantizer(**two_codebooks),
    "Optimized product": OptimizedProductQuantizer(**two_codebooks),
    "Residual": ResidualQuantizer(**two_codebooks),
}

_, axes = plt.subplots(1, 4, figsize=(10, 3.1), layout="constrained")
for ax, (name, quantizer) in zip(axes, quantizers.items(), strict=True):
    decoded = quantizer.inverse_transform(quantizer.fit_transform(X))
    error = ((X - decoded) ** 2).sum(axis=1).mean()
    ax.scatter(*X.T, s=2, color="silver")
    ax.scatter(*np.unique(decoded, axis=0).T, s=10)
    ax.set(title=name, xlabel=f"Squared error {error:.3f}", xticks=[], yticks=[])
    ax.set_aspect("equal")
plt.show()
