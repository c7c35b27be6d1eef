"""
Denoising by similar patches
============================

Each patch of a noisy photograph is replaced by the mean of its nearest patches, wherever
in the picture they are. That is a search for the neighbours of all rows, and one that
can spare a few of them.

The photograph (danielbuechele, CC BY 2.0) comes with scikit-learn.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_sample_image
from sklearn.feature_extraction.image import extract_patches_2d, reconstruct_from_patches_2d

from sknnx import IVFSearcher

photo = load_sample_image("china.jpg")[40:240, 60:300].mean(axis=2) / 255
noisy = photo + np.random.default_rng(0).normal(0, 0.12, photo.shape)

patches = extract_patches_2d(noisy, (5, 5)).reshape(-1, 25)
searcher = IVFSearcher(16, mode="connectivity", target_recall=0.8, random_state=0)
means = searcher.fit_transform(patches) @ patches / searcher.n_neighbors
denoised = reconstruct_from_patches_2d(means.reshape(-1, 5, 5), photo.shape)

_, axes = plt.subplots(1, 2, figsize=(9, 4.1), layout="constrained")
for ax, image in zip(axes, [noisy, denoised], strict=True):
    ax.imshow(image, cmap="gray", vmin=0, vmax=1)
    ax.set(title=f"RMS error {np.sqrt(np.mean((image - photo) ** 2)):.3f}")
    ax.set_axis_off()
plt.show()
