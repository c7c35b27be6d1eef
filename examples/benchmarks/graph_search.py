"""Race the graph searchers at recall@10 = 0.95.

    python examples/benchmarks/graph_search.py [COLLECTION[:METRIC] ...] [--only PART ...]

vamana      one query a call on one thread, against SymphonyQG
hnsw        batches on all threads, against hnswlib
tiny        the cost of a call on a tiny index

Indexes are built on all threads. Peers' are cached, and query timings never are.
"""

from __future__ import annotations

import argparse
import os
import time
from contextlib import ExitStack
from importlib.metadata import version
from timeit import repeat
from typing import Any

import lane
import numpy as np
from lane import Course
from ours import TARGETS
from race import CONTESTANTS, Race

TARGET = 0.95
RIVALS = {"vamana": "symphonyqg", "hnsw": "hnswlib"}


def run_singly(setting: Any) -> tuple[float, None]:
    """In a lane: the rate of calls with one query each, by each library's own method."""
    contestant = lane._entered["contestant"]
    index, k = contestant.index, contestant.k
    queries = list(np.vstack(lane._entered["batches"])[:, None])
    if contestant.package == "sknnx":
        index.set_params(target_recall=setting, n_jobs=1)
        start = time.perf_counter()
        for query in queries:
            index.kneighbors(query)
    else:
        start = time.perf_counter()
        for query in queries:
            index.search(query, k, setting, num_threads=1)
    return len(queries) / (time.perf_counter() - start), None


def duel(race: Race, part: str, args: argparse.Namespace) -> str:
    name, rival = f"sknnx-{part}", RIVALS[part]
    race.enter(name, CONTESTANTS[name], False)
    ours = race.entries[name]
    recalls = ", ".join(f"{ours.deciding(t)[0].recall:.3f} for {t}" for t in TARGETS)
    lines = [f"{name}: recall {recalls}; built in {ours.build['build_seconds']:.1f} s"]
    race.enter(rival, CONTESTANTS[rival], args.rebuild)
    theirs, run = race.entries[rival], run_singly if part == "vamana" else lane.run
    points = [
        (entry, point) for entry in (ours, theirs) for point in entry.deciding(TARGET)
    ]
    rates = [
        [
            race.lanes[entry.name].submit(run, point.setting).result()[0]
            for entry, point in points
        ]
        for _ in range(args.rounds)
    ]
    ours.points, theirs.points = [], []
    for (entry, point), rate in zip(points, np.max(rates, axis=0), strict=True):
        point.rate = rate
        entry.points.append(point)
    figures = {"queries a second": [entry.rate_at(TARGET) for entry in (ours, theirs)]}
    figures["build, s"] = [entry.build["build_seconds"] for entry in (ours, theirs)]
    megabytes = race.X.nbytes / 1e6
    figures["peak, MB"] = [e.build["peak_over_input"] * megabytes for e in (ours, theirs)]
    kind = CONTESTANTS[rival]
    stored = race.course.cache_path(f"{kind.__name__}-{version(kind.package)}.index")
    figures["index with vectors, MB"] = [
        (1 + ours.build["index_over_input"]) * megabytes,
        stored.stat().st_size / 1e6,
    ]
    for label, (mine, its) in figures.items():
        lines.append(f"  {label}: {mine:,.1f} / {its:,.1f} of {rival} = {mine / its:.2f}")
    return "\n".join(lines)


def tiny_call() -> str:
    from sklearn.neighbors import NearestNeighbors

    from sknnx.graphs import VamanaSearcher

    X = np.random.default_rng(0).normal(size=(101, 16)).astype(np.float32)

    def microseconds(searcher: Any, n_calls: int) -> float:
        search, query = searcher.fit(X[1:]).kneighbors, X[:1]
        return min(repeat(lambda: search(query), number=n_calls)) / n_calls * 1e6

    ours = microseconds(VamanaSearcher(10), 10_000)
    theirs = microseconds(NearestNeighbors(n_neighbors=10), 100)
    return f"A call on 100 x 16: {ours:.1f} us; scikit-learn's {theirs:.0f} us"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add, parts = parser.add_argument, [*RIVALS, "tiny"]
    add("races", nargs="*", default=["fashion", "text:cosine", "sift"])
    add("--only", nargs="+", choices=parts, default=parts)
    add("--threads", type=int, default=2)
    add("--rounds", type=int, default=5, help="turns of each timing; the best stands")
    add("--rebuild", action="store_true", help="build the peers' indexes afresh")
    args = parser.parse_args()
    for pool in ("OMP", "OPENBLAS", "MKL"):
        os.environ[f"{pool}_NUM_THREADS"] = str(args.threads)
    if "tiny" in args.only:
        print(tiny_call(), flush=True)
    for title in args.races:
        collection, _, metric = title.partition(":")
        course = Course(collection, metric or "euclidean", 10, args.threads, 5000, 5000)
        for part in (part for part in RIVALS if part in args.only):
            with ExitStack() as stack:
                print(f"{title}, {duel(Race(course, stack), part, args)}", flush=True)


if __name__ == "__main__":
    main()
