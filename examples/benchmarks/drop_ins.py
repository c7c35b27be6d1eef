"""Time each drop-in beside scikit-learn's, and scikit-learn-intelex's if it is installed.

Every library has its default threads. A job is a fit and its queries, and its time is the
best of a few runs. The table ends with the jobs over 20 ms on which sknnx is the slower.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module
from itertools import product
from typing import Any

import numpy as np
from sklearn.datasets import make_blobs

import sknnx

SHAPES = [(150, 4), (1200, 3), (1200, 16), (1200, 100), (5000, 3), (5000, 10), (3000, 50)]
ALGORITHMS = ["auto", "brute", "kd_tree", "ball_tree"]
NOTICEABLE = 0.02


def jobs(n: int, d: int) -> Iterator[tuple[str, dict[str, Any], Callable[[Any], Any]]]:
    """A class's name, its parameters given p, and what to do with it."""
    X, y = make_blobs(n + n // 4, d, centers=10, cluster_std=3, random_state=0)
    X, Q, y = X[:n], X[n:], y[:n]
    for p in (1, 2):
        distances, _ = sknnx.BruteSearcher(20, metric=f"l{p}").fit(X).kneighbors(Q[:50])
        radius = float(np.median(distances[:, -1]))
        within = {"p": p, "radius": radius}
        yield "KNeighborsClassifier", {"p": p}, lambda model: model.fit(X, y).predict(Q)
        yield "RadiusNeighborsRegressor", within, lambda model: model.fit(X, y).predict(Q)
        yield "NearestNeighbors", within, lambda model: model.fit(X).radius_neighbors(Q)
        yield "KNeighborsTransformer", {"p": p}, lambda model: model.fit_transform(X)
        yield "LocalOutlierFactor", {"p": p}, lambda model: model.fit_predict(X)
        yield "DBSCAN", {"eps": radius, "metric": f"l{p}"}, lambda model: model.fit(X)


def find(library: str, name: str) -> Any:
    module = "cluster" if name == "DBSCAN" else "neighbors"
    try:
        return getattr(import_module(f"{library}.{module}"), name, None)
    except ImportError:
        return None


def seconds(job: Callable[[], Any], clock: Callable[[], float]) -> float:
    times: list[float] = []
    while len(times) < 3 and sum(times) < 0.05:
        start = clock()
        job()
        times.append(clock() - start)
    return min(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("shapes", nargs="*", metavar="ROWSxFEATURES")
    parser.add_argument("--algorithms", nargs="+", default=ALGORITHMS, choices=ALGORITHMS)
    parser.add_argument("--cpu", action="store_true", help="count CPU time, not wall time")
    options = parser.parse_args()
    shapes = [tuple(map(int, shape.split("x"))) for shape in options.shapes] or SHAPES
    clock, slower = time.process_time if options.cpu else time.perf_counter, []
    warnings.simplefilter("ignore")
    print("| Job | Rows | Features | p | algorithm | scikit-learn, ms | intelex | sknnx |")
    print("|---" * 8 + "|")
    for (n, d), algorithm in product(shapes, options.algorithms):
        for name, params, job in jobs(n, d):
            kinds = find("sklearn", name), find("sklearnex", name), getattr(sknnx, name)
            times = [
                kind and seconds(partial(job, kind(algorithm=algorithm, **params)), clock)
                for kind in kinds
            ]
            p = params.get("p") or params["metric"][1]
            cells = [
                name,
                n,
                d,
                p,
                algorithm,
                *(f"{1e3 * t:.1f}" if t else "" for t in times),
            ]
            print(line := "| " + " | ".join(map(str, cells)) + " |", flush=True)
            if times[2] > max(times[0], NOTICEABLE):
                slower.append(line)
    print(f"\nsknnx is the slower on {len(slower)}:", *slower, sep="\n")


if __name__ == "__main__":
    main()
