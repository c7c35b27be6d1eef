"""Time the 15-neighbour graph of all rows at recall 0.95, fit included.

    python examples/benchmarks/all_points.py [COLLECTION[:METRIC] ...] [--only NAME ...]

"sknnx-ivf" runs with its defaults, calibration included. The others climb from settings far
cheaper than their defaults, and are judged by the first that meets the recall. A peer stops
climbing once it is short of the recall and three times slower. PyNNDescent is warmed up.
"""

from __future__ import annotations

import argparse
import os
import time
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from math import inf, isqrt
from typing import Any

import datasets
import numpy as np
import truth

K, TARGET = 15, 0.95


def run_ivf(X: np.ndarray, metric: str, n_jobs: int, **options: Any) -> np.ndarray:
    from sknnx import IVFSearcher

    if options:
        options["n_clusters"] = 2 * isqrt(len(X))
    searcher = IVFSearcher(K, metric=metric, n_jobs=n_jobs, random_state=0, **options)
    return searcher.fit_transform(X).indices.reshape(len(X), K + 1)


def run_pynndescent(X: np.ndarray, metric: str, n_jobs: int, **options: Any) -> np.ndarray:
    from pynndescent import NNDescent

    index = NNDescent(X, metric, n_jobs=n_jobs, random_state=0, low_memory=False, **options)
    return index.neighbor_graph[0][:, : K + 1]


def run_pipnn(X: np.ndarray, metric: str, n_jobs: int, **options: Any) -> np.ndarray:
    from pipnn import self_knn_graph

    return self_knn_graph(X, K, metric=metric, n_jobs=n_jobs, **options)[0]


CONTESTANTS: dict[str, tuple[Callable[..., np.ndarray], list[dict[str, Any]]]] = {
    "sknnx-ivf": (run_ivf, [{}]),
    "sknnx-tuned": (run_ivf, [{"n_probes": n} for n in (1.5, 2, 3, 4.5, 6, 9, 11, 13, 20)]),
    "pynndescent": (
        run_pynndescent,
        [
            {"n_neighbors": 16, "n_trees": 4, "delta": 0.05},
            *(
                {"n_neighbors": k, "n_trees": 8, "delta": 0.01}
                for k in (16, 22, 26, 30, 40, 60)
            ),
        ],
    ),
    "pipnn": (
        run_pipnn,
        [
            {"beam_L": 16, "R": 16, "l_max": 16, "c_max": 512, "c_min": 64},
            {"beam_L": 16, "R": 32, "l_max": 32, "c_max": 1024},
            {"beam_L": 32, "R": 32, "l_max": 64},
            {},
            {"runs": 2},
        ],
    ),
}


def race(title: str, args: argparse.Namespace) -> None:
    collection, _, metric = title.partition(":")
    X, metric = np.asarray(datasets.load(collection)[0], np.float32), metric or "euclidean"
    sample = np.random.default_rng(1).choice(len(X), 1000, replace=False)
    kth, times = truth.kth_distances(X, X[sample], K + 1, metric), {}
    for name in args.only:
        if not find_spec(name.partition("-")[0]):
            print(f"{name}: not installed")
            continue
        function, ladder = CONTESTANTS[name]
        for options in ladder[min(args.rung, len(ladder) - 1) :]:
            run = partial(function, metric=metric, n_jobs=args.threads, **options)
            run(X[:5000])
            start = time.perf_counter()
            indices = run(X)
            seconds = time.perf_counter() - start
            with_self = truth.recall(X, X[sample], indices[sample], kth, metric)
            recall = (with_self * (K + 1) - 1) / K
            print(
                f"{title}, {name} {options}: {seconds:.2f} s, recall {recall:.3f}",
                flush=True,
            )
            if recall >= TARGET or seconds > 3 * times.get("sknnx-ivf", inf):
                times[name] = seconds
                break
    ours = {name: times.pop(name) for name in list(times) if name.startswith("sknnx")}
    for name, seconds in ours.items() if times else ():
        ratio = min(times.values()) / seconds
        print(f"{title}, {name}: at least {ratio:.1f} times as fast as either peer")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add(
        "races",
        nargs="*",
        default=["fashion", "text:cosine"],
        metavar="COLLECTION[:METRIC]",
    )
    add("--only", nargs="+", choices=CONTESTANTS, default=list(CONTESTANTS), metavar="NAME")
    add("--threads", type=int, default=2)
    add("--rung", type=int, default=0, help="the first setting to try")
    args = parser.parse_args()
    os.environ["NUMBA_NUM_THREADS"] = str(args.threads)
    for title in args.races:
        race(title, args)


if __name__ == "__main__":
    main()
