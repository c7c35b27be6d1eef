"""Recall and speed after rounds of removing and adding rows, and under masks.

    python examples/benchmarks/updates.py [COLLECTION[:METRIC] ...] [--only NAME ...]

Churn starts from a third of the rows, so that every added row is a new one. A mask's
exact scan is `BruteSearcher` fitted on the allowed rows, fit included.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Any

import datasets
import numpy as np
import truth

import sknnx

K, N_ROUNDS, SHARES = 10, 10, (0.5, 0.01, 0.0001)
SEARCHERS = {"ivf": sknnx.IVFSearcher, "vamana": sknnx.VamanaSearcher}


def best_times(*calls: Callable[[], Any], n_turns: int = 5) -> list[float]:
    """The calls take turns, so that a drift of the machine hits all alike."""
    times = np.empty((n_turns, len(calls)))
    for turn, column in np.ndindex(times.shape):
        start = perf_counter()
        calls[column]()
        times[turn, column] = perf_counter() - start
    return times.min(axis=0).tolist()


def recall_among(
    X: np.ndarray, rows: np.ndarray, Q: np.ndarray, found: np.ndarray, metric: str
) -> float:
    assert np.isin(found, rows).all()
    Q, found = Q[:500], found[:500]
    kth = truth.kth_distances(X[rows], Q, found.shape[1], metric)
    return truth.recall(X, Q, found, kth, metric)


def churn(make: Callable[[], Any], X: np.ndarray, Q: np.ndarray, metric: str) -> None:
    rng, step = np.random.default_rng(0), len(X) // 15
    X = X[rng.permutation(len(X))]
    searcher, start = make().fit(X[: 5 * step]), perf_counter()
    for first in range(5 * step, (5 + N_ROUNDS) * step, step):
        searcher.remove(rng.choice(searcher.live_indices_, step, replace=False))
        searcher.partial_fit(X[first : first + step])
    seconds, live = perf_counter() - start, searcher.live_indices_
    fresh = make().fit(X[live])
    own, its = best_times(lambda: searcher.kneighbors(Q), lambda: fresh.kneighbors(Q))
    recall = recall_among(X, live, Q, searcher.kneighbors(Q)[1], metric)
    print(
        f"  {N_ROUNDS} rounds in {seconds:.1f} s: recall {recall:.3f} at "
        f"{its / own:.2f} of a fresh index's speed",
        flush=True,
    )


def mask(searcher: Any, X: np.ndarray, Q: np.ndarray, allowed: np.ndarray) -> str:
    rows, metric = np.flatnonzero(allowed), searcher.metric
    brute = sknnx.BruteSearcher(k := min(K, len(rows)), metric=metric)
    own, exact = best_times(
        lambda: searcher.kneighbors(Q, k, allowed=allowed),
        lambda: brute.fit(X[allowed]).kneighbors(Q),
        n_turns=2 if len(rows) > 50_000 else 9,
    )
    recall = recall_among(X, rows, Q, searcher.kneighbors(Q, k, allowed=allowed)[1], metric)
    return f"recall {recall:.3f} in {own / exact:.2f} of the exact scan's time"


def masks(searcher: Any, X: np.ndarray, Q: np.ndarray) -> None:
    """A class is a cell around one of 100 rows; the last allowed class is cut to size."""
    rng = np.random.default_rng(0)
    cells = sknnx.BruteSearcher(1).fit(X[rng.choice(len(X), 100)]).kneighbors(X)[1][:, 0]
    orders = {"at random": rng.permutation(len(X)), "by class": np.argsort(cells)}
    for share in SHARES:
        for name, order in orders.items():
            allowed = np.zeros(len(X), bool)
            allowed[order[: round(share * len(X))]] = True
            print(f"  {share:.2%} {name}: {mask(searcher, X, Q, allowed)}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add(
        "races",
        nargs="*",
        default=["fashion", "text:cosine"],
        metavar="COLLECTION[:METRIC]",
    )
    add("--only", nargs="+", choices=SEARCHERS, default=list(SEARCHERS), metavar="NAME")
    add("--parts", nargs="+", choices=["churn", "masks"], default=["churn", "masks"])
    add("--queries", type=int, default=2000)
    args = parser.parse_args()
    for title in args.races:
        collection, _, metric = title.partition(":")
        X, Q = (np.array(part, np.float32) for part in datasets.load(collection))
        Q, metric = Q[: args.queries], metric or "euclidean"
        for name in args.only:
            print(f"{title}, {name}")
            make = partial(SEARCHERS[name], K, metric=metric, random_state=0)
            if "churn" in args.parts:
                churn(make, X, Q, metric)
            if "masks" in args.parts:
                masks(make().fit(X), X, Q)


if __name__ == "__main__":
    main()
