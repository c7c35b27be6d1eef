"""Time the CV classifier, DBSCAN and the imputer, beside their references."""

import argparse
import resource
import sys
import time
from collections.abc import Callable
from typing import Any

import datasets
import numpy as np
from sklearn import cluster, impute
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV

import sknnx


def race(ours: Callable[[], Any], reference: Callable[[], Any]) -> list[Any]:
    results, seconds = [], []
    for name, job in (("sknnx", ours), ("reference", reference)):
        start = time.perf_counter()
        results.append(job())
        seconds.append(time.perf_counter() - start)
        print(f"{name}: {seconds[-1]:.2f} s", flush=True)
    print(f"{seconds[1] / seconds[0]:.1f} times as fast")
    return results


def grid() -> None:
    """Fashion-MNIST, 12 candidates, 5 folds; against a grid over our own classifier."""
    X, y = datasets.load("fashion")[0], datasets.read_fashion("labels")[0]
    model = sknnx.KNeighborsClassifierCV(cv=5)
    candidates = {"n_neighbors": model.n_neighbors, "weights": model.weights}
    search = GridSearchCV(sknnx.KNeighborsClassifier(), candidates, cv=5)
    fitted = race(lambda: model.fit(X, y), lambda: search.fit(X, y))
    ours, theirs = (each.cv_results_["mean_test_score"] for each in fitted)
    print(f"scores differ by at most {abs(ours - theirs).max():.4f}")


def dbscan() -> None:
    """50,000 sentence embeddings."""
    X = datasets.load("minilm")[0][:50_000]
    labels = race(
        lambda: sknnx.DBSCAN(0.5).fit_predict(X), lambda: cluster.DBSCAN(0.5).fit_predict(X)
    )
    print(f"adjusted Rand index {adjusted_rand_score(*labels):.4f}")


def dbscan_memory() -> None:
    """200,000 points in a square, with over 10,000 neighbours each on average."""
    X, start = np.random.default_rng(0).random((200_000, 2)), time.perf_counter()
    n_clusters = sknnx.DBSCAN(0.135).fit_predict(X).max() + 1
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    print(f"{n_clusters} cluster, {time.perf_counter() - start:.1f} s, {peak / 1e6:.0f} MB")


def imputer() -> None:
    """20,000 rows of 40 features, with a tenth missing."""
    rng = np.random.default_rng(0)
    X = np.where(rng.random((20_000, 40)) < 0.1, np.nan, rng.normal(size=(20_000, 40)))
    ours, theirs = race(
        lambda: sknnx.KNNImputer().fit_transform(X),
        lambda: impute.KNNImputer().fit_transform(X),
    )
    print(f"values differ by at most {abs(ours - theirs).max():.1e}")


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (grid, dbscan, dbscan_memory, imputer)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=jobs)
    jobs[parser.parse_args().job]()
