"""The tables that single-probe LSH needs for a recall, against multi-probe's.

    python examples/benchmarks/multi_probe.py [COLLECTION ...]

Both use the default key length and measure every row that they meet. Multi-probe gets a
fifth of the most tables with which single-probe still falls short.
"""

from __future__ import annotations

import argparse
import time

import numpy as np
import truth
from lane import Course

from sknnx.hashing import LSHSearcher

TARGET, K, MOST_TABLES = 0.9, 10, 256


def compare(collection: str, n_queries: int) -> None:
    course = Course(collection, "euclidean", K, 2, n_queries, n_queries)
    X, Q = course.load()
    kth = truth.kth_distances(X, Q, K, course.metric)

    def climb(n_tables: int, most_probes: int) -> tuple[int, int, str]:
        """The last count of probes that falls short, the next, and how that one does."""
        searcher = LSHSearcher(
            K, n_tables=n_tables, n_probes=1, candidate_share=1, random_state=0
        ).fit(X)
        short, n_probes = 0, 8
        while True:
            start = time.perf_counter()
            _, indices = searcher.set_params(n_probes=n_probes).kneighbors(Q)
            rate = len(Q) / (time.perf_counter() - start)
            recall = truth.recall(X, Q, indices, kth, course.metric)
            if recall >= TARGET or n_probes == most_probes:
                return short, n_probes, f"recall {recall:.3f} at {rate:,.0f} q/s"
            step = 1.15 if recall > 0.75 else 1.6
            short, n_probes = n_probes, min(int(np.ceil(n_probes * step)), most_probes)

    # With no more probes than tables, a query opens its own bucket in that many of them.
    too_few, enough, outcome = climb(MOST_TABLES, MOST_TABLES)
    print(f"{collection}: single-probe, {enough} tables: {outcome}; {too_few} fall short")
    n_tables = max(too_few // 5, 1)
    _, n_probes, outcome = climb(n_tables, len(X) // 10)
    print(f"{collection}: multi-probe, {n_tables} tables, {n_probes} probes: {outcome}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("collections", nargs="*", default=["fashion", "sift"])
    parser.add_argument("--queries", type=int, default=300)
    args = parser.parse_args()
    for collection in args.collections:
        compare(collection, args.queries)


if __name__ == "__main__":
    main()
