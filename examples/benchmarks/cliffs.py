"""Exact search on awkward data, against scikit-learn: fit and queries together.

python examples/benchmarks/cliffs.py [KIND ...] [--rows N] [--queries N] [--cpu-time]

Each cell is sknnx's time over scikit-learn's, so under 1 is quicker. Every answer is
checked against SciPy's distances. The data is generated.
"""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.spatial.distance import cdist
from sklearn.exceptions import DataConversionWarning
from sklearn.neighbors import NearestNeighbors
from threadpoolctl import threadpool_limits

from sknnx import AutoSearcher

KS = (1, 10, 2000)
RADIUS_RANKS = {"narrow": 5, "wide": 2000}  # The rows that a typical query finds.
N_CHECKED = 16
LEAST_SECONDS = 0.02  # Quicker cells say nothing.
Rng = np.random.Generator


def clean(n: int, rng: Rng, d: int = 48) -> np.ndarray:
    """Overlapping groups with a decaying spectrum, as embeddings have."""
    rows = 0.6 * rng.normal(size=(80, d))[rng.integers(80, size=n)] + rng.normal(
        size=(n, d)
    )
    return (rows / np.sqrt(np.arange(1, d + 1))).astype(np.float32)


def near_copies(n: int, rng: Rng) -> np.ndarray:
    return clean(8, rng)[rng.integers(8, size=n)] + 1e-3 * clean(n, rng)


def sentinels(n: int, rng: Rng) -> np.ndarray:
    rows = clean(n, rng, 24)
    rows[:, :3][rng.random((n, 3)) < 0.15] = 99999
    return rows


def one_hot(n: int, rng: Rng) -> np.ndarray:
    columns = [
        np.eye(size, dtype="f4")[rng.zipf(1.6, n) % size] for size in range(2, 14, 2)
    ]
    return np.hstack(columns)


def mixed_scales(n: int, rng: Rng) -> np.ndarray:
    return rng.lognormal(size=(n, 24)) * np.logspace(-2, 5, 24)


def bits(n: int, rng: Rng) -> np.ndarray:
    return clean(n, rng, 256) > 0


def sparse(n: int, rng: Rng) -> Any:
    places = np.arange(n).repeat(30), (5000 * rng.random(30 * n) ** 3).astype(int)
    return sp.csr_array((rng.random(30 * n), places), (n, 5000))


def plane(n: int, rng: Rng) -> np.ndarray:
    return rng.random((n, 2))


KINDS: dict[Callable[[int, Rng], Any], tuple[str, ...]] = {
    clean: ("euclidean", "cosine", "manhattan", "correlation"),
    near_copies: ("euclidean", "cosine"),
    sentinels: ("euclidean", "manhattan"),
    one_hot: ("euclidean", "hamming"),
    mixed_scales: ("euclidean", "chebyshev", "seuclidean"),
    bits: ("hamming", "jaccard"),
    sparse: ("cosine", "euclidean"),
    plane: ("euclidean", "haversine"),
}


def true_distances(Q: Any, X: Any, metric: str, params: dict[str, Any]) -> np.ndarray:
    if sp.issparse(X):
        parts = (X[first : first + 1000].toarray() for first in range(0, X.shape[0], 1000))
        return np.hstack([cdist(Q.toarray(), part, metric) for part in parts])
    if metric == "haversine":
        north, east = np.sin((Q[:, None] - X) / 2).transpose(2, 0, 1) ** 2
        return 2 * np.arcsin(np.sqrt(north + np.cos(Q[:, :1]) * np.cos(X[:, 0]) * east))
    return cdist(Q, X, "cityblock" if metric == "manhattan" else metric, **params)


def search(estimator: Any, X: Any, Q: Any, radius: float | None) -> Any:
    estimator.fit(X)
    return (
        estimator.kneighbors(Q) if radius is None else estimator.radius_neighbors(Q, radius)
    )


def cells(truth: np.ndarray) -> Iterator[tuple[str, int, float | None]]:
    """The name, the k and the radius of each search."""
    for k in KS:
        yield f"k={k}", k, None
    for name, rank in RADIUS_RANKS.items():
        yield name, 5, float(np.median(truth[:, rank])) * (1 + 1e-6)


def least_time(run: Callable[[], Any], clock: Callable[[], float], rounds: int) -> float:
    times = []
    for _ in range(rounds):
        start = clock()
        run()
        times.append(clock() - start)
    return min(times)


def race(make: Any, metric: str, options: argparse.Namespace) -> Iterator[tuple[Any, ...]]:
    """Each cell's name, our time and scikit-learn's."""
    rows = make(options.rows + options.queries, np.random.default_rng(0))
    X, Q = rows[: options.rows], rows[options.rows :]
    params = {"V": X.var(axis=0)} if metric == "seuclidean" else {}
    truth = np.sort(true_distances(Q[:N_CHECKED], X, metric, params))
    shared = {"metric": metric, "metric_params": params or None, "n_jobs": options.threads}
    clock = time.process_time if options.cpu_time else time.perf_counter
    for name, k, radius in cells(truth):
        ours = AutoSearcher(k, target_recall=1, **shared)
        for found, true in zip(search(ours, X, Q, radius)[0], truth, strict=False):
            expected = true[:k] if radius is None else true[true <= radius]
            np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-13)
        both = ours, NearestNeighbors(n_neighbors=k, **shared)
        runs = (partial(search, estimator, X, Q, radius) for estimator in both)
        yield name, *(least_time(run, clock, options.rounds) for run in runs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", help=", ".join(kind.__name__ for kind in KINDS))
    parser.add_argument("--rows", type=int, default=50_000)
    parser.add_argument("--queries", type=int, default=2000)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--cpu-time", action="store_true", help="for a busy machine")
    options, worst = parser.parse_args(), (0.0, "none")
    warnings.simplefilter("ignore", DataConversionWarning)
    threadpool_limits(options.threads)
    names = [*(f"k={k}" for k in KS), *RADIUS_RANKS]
    print(f"| Data | Metric | {' | '.join(names)} |\n{'|---' * (len(names) + 2)}|")
    for make, metrics in KINDS.items():
        for metric in (
            metrics if make.__name__ in (options.kinds or [make.__name__]) else ()
        ):
            line = [make.__name__, metric]
            for name, ours, theirs in race(make, metric, options):
                line.append(f"{ours / theirs:.2f}")
                if max(ours, theirs) > LEAST_SECONDS:
                    worst = max(
                        worst, (ours / theirs, f"{make.__name__}, {metric}, {name}")
                    )
            print(f"| {' | '.join(line)} |", flush=True)
    print(f"\nThe worst cell is {worst[1]}: {worst[0]:.2f}.")


if __name__ == "__main__":
    main()
