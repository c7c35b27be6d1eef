"""The sampling searchers' recall against work and time, beside BruteSearcher.

    python examples/benchmarks/sampling_work.py [COLLECTION ...]

The metric is inner product. Work is draws and products, as a share of X's entries.
"""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from typing import Any

import datasets
import numpy as np
import scipy.sparse as sp
import tfidf
from tfidf import timed

from sknnx import BruteSearcher
from sknnx.sampling import BoundedMESearcher, WedgeSamplingSearcher
from sknnx.sparse import InvertedIndexSearcher

K = 10


def make_wide() -> datasets.Split:
    """Generated to suit BoundedME: 20,000 features, each a noisy view of 8 factors."""
    rng = np.random.default_rng(0)
    factors, loadings = (rng.standard_normal((n, 8), np.float32) for n in (3500, 20_000))
    points = factors @ loadings.T
    points += rng.standard_normal(points.shape, np.float32)
    return points[:3000], points[3000:]


def load_text() -> datasets.Split:
    X, Q = datasets.load("text")
    return X[:100_000], Q


COLLECTIONS = {
    "tfidf": tfidf.load,
    "text": load_text,
    "fashion": lambda: datasets.load("fashion"),
    "wide": make_wide,
}


def settings(X: Any, n_jobs: int) -> Iterator[tuple[str, Any, float]]:
    """Each searcher at rising efforts, with its work."""
    n, options = X.shape[0], {"metric": "inner_product", "n_jobs": n_jobs}
    if sp.issparse(X):
        yield "InvertedIndexSearcher", InvertedIndexSearcher(K, **options).fit(X), np.nan
    wedge = WedgeSamplingSearcher(K, n_draws=1, random_state=0, **options).fit(X)
    for n_draws in (1000, 4000, 16_000, 64_000, 256_000, 1_000_000):
        wedge.set_params(n_draws=n_draws)
        work = wedge.n_draws_ / X.size + wedge.n_candidates_ / n
        yield f"wedge, n_draws={wedge.n_draws_:,}", wedge, work
    del wedge
    if not sp.issparse(X):
        bounded = BoundedMESearcher(K, epsilon=1, random_state=0, **options).fit(X)
        for epsilon in (8, 4, 2, 1, 0.5):
            work = bounded.set_params(epsilon=epsilon).n_products_ / X.size
            yield f"BoundedME, epsilon={epsilon}", bounded, work


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("collections", nargs="*", default=list(COLLECTIONS))
    parser.add_argument("--queries", type=int, default=200)
    parser.add_argument("--threads", type=int, default=2)
    args = parser.parse_args()
    for name in args.collections:
        X, Q = COLLECTIONS[name]()
        Q = Q[: args.queries]
        brute = BruteSearcher(K, metric="inner_product", n_jobs=args.threads).fit(X)
        brute_seconds, (truth, _) = timed(brute.kneighbors, Q, rounds=3)
        print(f"\n{name}, {X.shape[0]:,} x {X.shape[1]:,}")
        print("| | recall | work | q/s | times BruteSearcher |\n|---|---|---|---|---|")
        print(f"| BruteSearcher | 1 | | {len(truth) / brute_seconds:,.0f} | 1 |")
        for label, searcher, work in settings(X, args.threads):
            seconds, (found, _) = timed(searcher.kneighbors, Q, rounds=2)
            print(
                f"| {label} | {np.mean(found <= truth[:, -1:]):.3f} "
                f"| {'' if np.isnan(work) else f'{work:.4f}'} "
                f"| {len(truth) / seconds:,.0f} | {brute_seconds / seconds:.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
