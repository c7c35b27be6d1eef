"""
Long lists, light weights
=========================

In TF-IDF rows, a few common words make up much of the index, yet little of a row's
length. So their lists can be bounded instead of read. The texts here are generated, with
words that follow Zipf's law.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from sklearn.feature_extraction.text import TfidfTransformer

from sknnx import InvertedIndexSearcher

n_texts, n_words, length = 20_000, 20_000, 20
chances = 1 / np.arange(1, n_words + 1)
words = np.random.default_rng(0).choice(
    n_words, n_texts * length, p=chances / chances.sum()
)
counts = sp.csr_array((np.ones(len(words)), (np.arange(len(words)) // length, words)))
X = TfidfTransformer().fit_transform(counts)

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for name, values in {"Entries": X.sign(), "Squared length": X.power(2)}.items():
    totals = np.cumsum(np.ravel(values.sum(axis=0)))
    left.semilogx(np.arange(len(totals)) + 1, totals / totals[-1], label=name)
left.set(xlabel="The most common words", ylabel="Their share")
left.legend()

searcher = InvertedIndexSearcher(10, metric="cosine").fit(X[300:])
percents = [1, 10, 20, 30, 40, 60, 80, 100]
recalls = [searcher.set_params(bound_percent=p).score(X[:300]) for p in percents]
right.plot(percents, recalls, marker="o")
right.set(xlabel="bound_percent: how much of the bounds counts", ylabel="Recall")
plt.show()
