"""The searchers under contract: those that a ``tests/<family>/cases.py`` lists."""

import runpy
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import pytest
from oracle import checked_recall, manifold
from sklearn.base import clone
from sklearn.utils import get_tags


@dataclass(frozen=True)
class Entry:
    name: str
    searcher: object
    exact: bool = False
    max_features: int = 10**6

    def __call__(self, n_neighbors=5, **params):
        """A seeded searcher. Parameters that it does not have are left out."""
        params = {"n_neighbors": n_neighbors, "random_state": 0, **params}
        known = self.searcher.get_params()
        return clone(self.searcher).set_params(
            **{k: params[k] for k in params if k in known}
        )

    @property
    def metric(self):
        return self.searcher.metric

    @property
    def takes_sparse(self):
        return get_tags(self.searcher).input_tags.sparse

    def width(self, d):
        return min(d, self.max_features)

    def data(self, n=400, d=24, **options):
        return manifold(n, self.width(d), **options)

    def check(self, searcher, X, Q, least=0.9):
        """Fit and search: the answer must be valid, and exact or good enough."""
        found = searcher.fit(X).kneighbors(Q)
        recall = checked_recall(found, Q, X, searcher.metric, searcher.p)
        assert recall >= (1 if self.exact else least)
        return found


@cache
def entries():
    paths = sorted(Path(__file__).parent.glob("*/cases.py"))
    return [entry for path in paths for entry in runpy.run_path(str(path))["ENTRIES"]]


def each(where=lambda entry: True):
    chosen = [entry for entry in entries() if where(entry)]
    return pytest.mark.parametrize("entry", chosen, ids=lambda entry: entry.name)


def each_metric(*metrics, where=lambda entry: True):
    cases = [
        pytest.param(entry, metric, id=f"{entry.name}-{metric}")
        for entry in entries()
        for metric in metrics or MAIN_METRICS
        if metric in entry.searcher._metrics and where(entry)
    ]
    return pytest.mark.parametrize(("entry", "metric"), cases)


MAIN_METRICS = ("euclidean", "cosine", "inner_product")
ALL_METRICS = (*MAIN_METRICS, "sqeuclidean", "manhattan", "chebyshev", "minkowski")
ALL_METRICS += ("hamming", "jaccard")
