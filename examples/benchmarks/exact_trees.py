"""The exact trees against their peers on cities: build, and 10 neighbours of every point.

python examples/benchmarks/exact_trees.py [kd] [euclidean] [haversine] [--rounds N]
"""

from __future__ import annotations

import argparse
import os
import time
from collections.abc import Callable
from functools import partial

import datasets
import numpy as np

from sknnx import trees

K = 10
Run = Callable[[np.ndarray, int], np.ndarray]


def ours(kind: type, metric: str, X: np.ndarray, n_threads: int) -> np.ndarray:
    return kind(K, metric=metric, n_jobs=n_threads).fit(X).kneighbors(X)[0]


def scipy_tree(X: np.ndarray, n_threads: int, **options: bool) -> np.ndarray:
    from scipy.spatial import cKDTree

    return cKDTree(X, **options).query(X, K, workers=n_threads)[0]


def pykdtree(X: np.ndarray, n_threads: int) -> np.ndarray:
    from pykdtree.kdtree import KDTree

    return KDTree(X).query(X, K)[0]


def sklearn_ball_tree(metric: str, X: np.ndarray, n_threads: int) -> np.ndarray:
    from sklearn.neighbors import NearestNeighbors

    options = {"algorithm": "ball_tree", "metric": metric, "n_jobs": n_threads}
    return NearestNeighbors(n_neighbors=K, **options).fit(X).kneighbors(X)[0]


def field(part: str) -> tuple[dict[str, Run], dict[str, Run]]:
    """Our contestants and the peers."""
    if part == "kd":
        sliding = partial(scipy_tree, balanced_tree=False, compact_nodes=False)
        peers = {"cKDTree": scipy_tree, "cKDTree, midpoints": sliding, "pykdtree": pykdtree}
        return {"KDTreeSearcher": partial(ours, trees.KDTreeSearcher, "euclidean")}, peers
    kinds = (trees.BallTreeSearcher, trees.CoverTreeSearcher, trees.VPTreeSearcher)
    own: dict[str, Run] = {kind.__name__: partial(ours, kind, part) for kind in kinds}
    return own, {"scikit-learn's BallTree": partial(sklearn_ball_tree, part)}


def compare(part: str, n_threads: int, n_rounds: int) -> None:
    X, _ = datasets.load("cities")
    if part == "haversine":
        X = np.c_[np.arcsin(X[:, 2]), np.arctan2(X[:, 1], X[:, 0])]
    own, peers = field(part)
    seconds, expected = dict.fromkeys(own | peers, np.inf), None
    for _ in range(n_rounds):
        for name, run in (peers | own).items():
            time.sleep(0.05)  # The previous contestant's idle threads may still spin.
            start = time.perf_counter()
            distances = run(X, n_threads)
            seconds[name] = min(seconds[name], time.perf_counter() - start)
            expected = distances if expected is None else expected
            np.testing.assert_allclose(distances, expected, atol=1e-12, err_msg=name)
    rival = min(peers, key=seconds.__getitem__)
    print(f"cities, {part}, {len(X):,} x {X.shape[1]}")
    for name, taken in seconds.items():
        ratio = f", {seconds[rival] / taken:.2f} times as fast as {rival}" * (name in own)
        print(f"  {name}: {taken:.3f} s{ratio}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=["kd", "euclidean", "haversine"])
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--rounds", type=int, default=3, help="the best time stands")
    args = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = str(args.threads)
    for part in args.parts:
        compare(part, args.threads, args.rounds)


if __name__ == "__main__":
    main()
