"""
Recommending what a user has not seen
=====================================

A user's best matches are mostly the items that they have already. ``excluded`` takes the
matrix of those as it is, and a filter keeps each user to their own budget.
"""

import numpy as np
import scipy.sparse as sp
from sklearn.decomposition import TruncatedSVD

from sknnx import AutoSearcher, Column

rng = np.random.default_rng(0)
tastes, styles = rng.normal(size=(500, 6)), rng.normal(size=(2000, 6))
bought = sp.csr_array(tastes @ styles.T + rng.normal(size=(500, 2000)) > 5, dtype=float)
prices, budgets = rng.uniform(5, 100, 2000), rng.uniform(20, 80, 500)

factors = TruncatedSVD(12, random_state=0).fit(bought)
users, items = factors.transform(bought), factors.components_.T
searcher = AutoSearcher(5, metric="inner_product", random_state=0).fit(items)

for title, filters in {
    "no filter": {},
    "filtered": {"excluded": bought, "allowed": Column(prices) <= budgets},
}.items():
    best = searcher.kneighbors(users, return_distance=False, **filters)
    owned = np.take_along_axis(bought.toarray(), best, axis=1).mean()
    too_dear = np.mean(prices[best] > budgets[:, None])
    print(f"{title}: {owned:.0%} bought already, {too_dear:.0%} over budget")
