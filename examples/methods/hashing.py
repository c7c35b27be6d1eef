"""
Near rows collide
=================

A key of several hashes cuts space into buckets. The chance that two rows share a hash
falls with their distance, and the more steeply it falls, the better the family. Lines
are ``collision_probability``, and dots are measured.
"""

import matplotlib.pyplot as plt
import numpy as np

from sknnx import CrossPolytopeHash, HyperplaneHash, PStableHash

rng = np.random.default_rng(0)
_, (left, right) = plt.subplots(
    1, 2, figsize=(9, 3.6), width_ratios=[2, 3], layout="constrained"
)

points = rng.random((20_000, 2))
keys = PStableHash(3, width=0.3, random_state=0).fit_transform(points)
_, buckets = np.unique(keys, axis=0, return_inverse=True)
left.scatter(*points.T, c=buckets.ravel() % 20, cmap="tab20", s=2)
left.set(title="Buckets of three p-stable hashes", xticks=[], yticks=[], aspect="equal")

# Unit vectors at growing angles from the first.
angles = np.linspace(0, np.pi / 2, 16)
plane = np.linalg.qr(rng.normal(size=(32, 2)))[0].T
X = np.c_[np.cos(angles), np.sin(angles)] @ plane
for family in (HyperplaneHash, CrossPolytopeHash):
    hasher = family(2000, random_state=0)
    hashes = hasher.fit_transform(X)
    chances = hasher.collision_probability(1 - np.cos(angles))
    right.plot(np.degrees(angles), chances, label=family.__name__)
    right.scatter(np.degrees(angles), (hashes == hashes[0]).mean(axis=1), s=15)
right.set(xlabel="Angle, degrees", ylabel="Chance of the same hash")
right.legend()
plt.show()
