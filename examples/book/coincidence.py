"""
Is a row its own best match?
============================

Under a metric it always is. Under inner product a longer row can win, and in few
dimensions nearly always does. Chapter 1 shows that the effect fades as independent,
centred features are added. Features that are never negative keep it for longer, and
so do the digits' pixels.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits

from sknnx.diagnostics import coincidence_rate

rng = np.random.default_rng(0)
dimensions = 2 ** np.arange(1, 9)
distributions = {
    "Gaussian": rng.standard_normal,
    "Uniform, centred": lambda shape: rng.random(shape) - 0.5,
    "Uniform on [0, 1]": rng.random,
    "Exponential": rng.standard_exponential,
}

_, ax = plt.subplots(figsize=(7, 4), layout="constrained")
for name, draw in distributions.items():
    rates = [coincidence_rate(draw((10_000, d)), random_state=0) for d in dimensions]
    ax.plot(dimensions, rates, marker="o", label=name)
ax.plot(64, coincidence_rate(load_digits().data, random_state=0), "k*", label="Digits")
ax.set_xscale("log", base=2)
ax.set(xlabel="Features", ylabel="Share of rows that are their own best match")
ax.legend()
plt.show()
