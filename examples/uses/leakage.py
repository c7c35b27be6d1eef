"""
Finding leakage between groups
==============================

A split by patient is no use if one picture was filed under two patients. Each row's nearest
neighbour among the *other* patients shows such pairs: they are far nearer than the rest.
"""

import numpy as np
from sklearn.datasets import load_digits

from sknnx import AutoSearcher, Column

rng = np.random.default_rng(0)
pictures = load_digits().data
patients = np.arange(len(pictures)) // 6
pictures[[100, 900]] = pictures[[1500, 30]] + rng.normal(0, 0.2, (2, 64))  # Filed twice.

searcher = AutoSearcher(1, random_state=0).fit(pictures)
distances, others = searcher.kneighbors(allowed=Column(patients) != patients)

for row in np.flatnonzero(distances < np.median(distances) / 4):
    other = others[row, 0]
    print(
        f"row {row} of patient {patients[row]} is row {other} of patient {patients[other]}"
    )
