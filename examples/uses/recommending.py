"""
Recommending from a changing catalogue
======================================

A factor model scores an item by its inner product with the user. The index follows the
catalogue without a refit, and each user is offered only what is new to them.
"""

import numpy as np

from sknnx import IVFSearcher

rng = np.random.default_rng(0)
genres = rng.normal(size=(40, 32))
items = genres[rng.integers(40, size=21_000)] + rng.normal(size=(21_000, 32))
users = rng.dirichlet(np.full(40, 0.05), size=1500) @ genres
catalogue, new_items = np.split(items, [20_000])

# %%
# Users are not distributed as items are, so the recall is calibrated on some of them.

searcher = IVFSearcher(5, metric="inner_product", random_state=0)
searcher.fit(catalogue, queries=users[:1000])
print(f"recall for other users: {searcher.score(users[1000:]):.3f}")

user = users[-1:]
offers = searcher.kneighbors(user, return_distance=False)[0]
print("offers:", offers)

# %%
# New items get the next indices, and a removed item's index is never used again.

searcher.partial_fit(new_items)
searcher.remove(offers[:1])
print("after the first sold out:", searcher.kneighbors(user, return_distance=False)[0])

# %%
# A mask limits one call to some of the rows.

is_unseen = np.ones(searcher.n_samples_fit_, dtype=bool)
is_unseen[offers] = False
print("unseen:", searcher.kneighbors(user, return_distance=False, allowed=is_unseen)[0])
