"""Time AutoSearcher's fit and 10,000 queries against our other searchers and scikit-learn.

The rivals are the settings that could win on total time: exact scans and trees, and
inverted files from very few lists up, each calibrated to the same target. All are screened
once. AutoSearcher and the two best then take more turns, and the best time stands.
The best is also timed without calibration, as if it had been told its effort.
"""

from __future__ import annotations

import argparse
import re
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import inf, sqrt
from typing import Any

import datasets
import numpy as np
import scipy.sparse as sp
import tfidf
import truth
from sklearn.base import clone
from sklearn.datasets import load_digits
from sklearn.neighbors import NearestNeighbors

import sknnx
from sknnx.diagnostics import describe

COLLECTIONS = ("fashion", "text", "sift", "cities", "tfidf", "digits", "gaussian")
N_QUERIES, K = 10_000, 10
N_MARKED = 2000
SLACK = 0.01  # A sample of queries may miss the target by this much.


@dataclass
class Entrant:
    name: str
    searcher: Any
    fit: float = inf
    queries: float = inf
    n_timed: int = 0
    recall: float = np.nan

    @property
    def total(self) -> float:
        return self.fit + self.queries

    def __str__(self) -> str:
        part = f"  (scaled from {self.n_timed:,} queries)" * (self.n_timed < N_QUERIES)
        recall = "     -" if np.isnan(self.recall) else f"{self.recall:.4f}"
        times = f"{self.fit:8.3f}{self.queries:9.3f}{self.total:9.3f}"
        return f"  {self.name:<32}{times}  {recall}{part}"


class Course:
    def __init__(self, name: str, args: argparse.Namespace):
        self.X, self.Q = load(name)
        self.clock = time.process_time if args.cpu_time else time.perf_counter
        self.metric = "cosine" if name in ("text", "tfidf") else "euclidean"
        self.common = {"n_neighbors": K, "metric": self.metric, "n_jobs": args.threads}
        self.tuned = self.common | {"target_recall": args.target, "random_state": 0}
        stamp = f"{name}-k{K}-{self.X[::97].sum(dtype=float):.9e}-{N_MARKED}"
        path = datasets.CACHE / "indexes" / f"{stamp}.npy"
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            np.save(path, self.oracle(self.Q[:N_MARKED]))
        self.truth = np.load(path)

    def oracle(self, Q: Any) -> np.ndarray:
        """By NumPy and SciPy: the k-th distances, or for sparse rows the neighbours."""
        if not sp.issparse(Q):
            return truth.kth_distances(self.X, Q, K, self.metric)
        columns = self.X.T.tocsr()
        blocks = (Q[first : first + 100] @ columns for first in range(0, N_MARKED, 100))
        return np.vstack([np.argpartition(-b.toarray(), K)[:, :K].copy() for b in blocks])

    def rivals(self) -> Iterator[Entrant]:
        n, d = self.X.shape
        yield Entrant("Brute", sknnx.BruteSearcher(**self.common))
        if sp.issparse(self.X):
            yield Entrant(
                "InvertedIndex, exact", sknnx.InvertedIndexSearcher(**self.common)
            )
            yield Entrant(
                "InvertedIndex, pruned", sknnx.InvertedIndexSearcher(**self.tuned)
            )
            return
        if d <= 64:
            yield Entrant("VPTree", sknnx.VPTreeSearcher(**self.common))
            for size in (24, 64):
                tree = sknnx.KDTreeSearcher(leaf_size=size, **self.common)
                yield Entrant(f"KDTree, leaves of {size}", tree)
        for share, n_copies in ((0.25, 1), (0.5, 1), (1, 1), (0.5, 2), (1, 2)):
            shape = {"n_clusters": round(share * sqrt(n)), "n_assignments": n_copies}
            name = "IVF, {n_clusters} lists, {n_assignments} a row".format(**shape)
            yield Entrant(name, sknnx.IVFSearcher(**shape, **self.tuned))
        if n < 10_000:  # On more rows, a graph's fit alone outlasts all of the above.
            yield Entrant("Vamana", sknnx.VamanaSearcher(**self.tuned))

    def run(self, entrant: Entrant, patience: float = inf) -> Any:
        """Give it a turn, and return the fitted searcher."""
        fit, searcher = self.timed(clone(entrant.searcher).fit, self.X)
        n = N_QUERIES
        if patience < inf:
            seconds = self.timed(searcher.kneighbors, self.Q[:200])[0] * N_QUERIES / 200
            n = n if seconds < patience else max(int(n * patience / seconds / 5), 200)
        seconds, (_, indices) = self.timed(searcher.kneighbors, self.Q[:n])
        if fit + seconds * N_QUERIES / n < entrant.total:
            entrant.fit, entrant.queries, entrant.n_timed = fit, seconds * N_QUERIES / n, n
        if np.isnan(entrant.recall):
            entrant.recall = self.mark(indices[:N_MARKED])
        return searcher

    def timed(self, call: Callable[[Any], Any], X: Any) -> tuple[float, Any]:
        start, result = self.clock(), call(X)
        return self.clock() - start, result

    def mark(self, indices: np.ndarray) -> float:
        Q, expected = self.Q[: len(indices)], self.truth[: len(indices)]
        if sp.issparse(self.X):
            return tfidf.recall(self.X, Q, indices, expected)
        return truth.recall(self.X, Q, indices, expected, self.metric)


def load(name: str) -> tuple[Any, Any]:
    if name == "tfidf":
        return tfidf.load()
    rng = np.random.default_rng(0)
    if name == "digits":  # It has too few rows for so many queries, so they repeat.
        rows = rng.permutation(load_digits().data)
        return rows[300:], np.resize(rows[:300], (N_QUERIES, 64))
    if name == "gaussian":
        rows = rng.standard_normal((100_000 + N_QUERIES, 256), np.float32)
        return rows[N_QUERIES:], rows[:N_QUERIES]
    return datasets.load(name)


def race(name: str, args: argparse.Namespace) -> str:
    """Print a collection's table, and return its line of the summary."""
    course = Course(name, args)
    auto = Entrant("AutoSearcher", sknnx.AutoSearcher(**course.tuned))
    print(f"\n{name}, {course.X.shape[0]:,} x {course.X.shape[1]:,}, {course.metric}")
    print(f"  {course.run(auto).reason_}")
    rivals = [
        rival for rival in course.rivals() if re.search(f"Brute|{args.only}", rival.name)
    ]
    probes = {}
    for rival in rivals:
        fitted = course.run(rival, args.patience if rival.name == "Brute" else inf)
        probes[rival.name] = getattr(fitted, "n_probes_", None)
        del fitted
    ranked = sorted(
        (rival for rival in rivals if rival.recall >= args.target - SLACK),
        key=lambda rival: rival.total,
    )
    close = [rival for rival in ranked if rival.total < 2 * ranked[0].total]
    for _ in range(args.rounds * (10 if auto.total < 0.2 else 1)):
        for entrant in (auto, *close[:2]):
            course.run(entrant)
    best = min(ranked, key=lambda rival: rival.total)
    told = best
    if probes[best.name] is not None:
        searcher = clone(best.searcher).set_params(n_probes=probes[best.name])
        course.run(told := Entrant("The best, told its effort", searcher))
        rivals.append(told)
    theirs = Entrant("scikit-learn", NearestNeighbors(**course.common))
    course.run(theirs, args.patience)
    for _ in range(3 * args.rounds if theirs.total < 1 else 0):
        course.run(theirs)

    print(f"  {'Seconds':<32}{'fit':>8}{'queries':>9}{'total':>9}  recall")
    print(*(auto, *rivals, theirs), sep="\n", flush=True)
    ratios = [auto.total / other.total for other in (best, told, rivals[0], theirs)]
    line = f"{name:<10}{auto.recall:>8.4f}" + "".join(f"{ratio:>9.2f}" for ratio in ratios)
    line += f"{1000 * (auto.total - best.total):>+10.0f}"
    if name == "gaussian":
        print(report := describe(course.X, random_state=0))
        line += f"  describe says: {report.verdict}"
    return line


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("collections", nargs="*", default=COLLECTIONS, metavar="COLLECTION")
    add("--only", default="", metavar="REGEX", help="the rivals to run beside Brute")
    add("--target", type=float, default=0.95)
    add("--threads", type=int, default=2)
    add("--rounds", type=int, default=1, help="extra turns; ten times as many if short")
    add("--patience", type=float, default=30, help="seconds; a longer scan is sampled")
    add("--cpu-time", action="store_true", help="in place of the wall's, on a busy machine")
    args = parser.parse_args()
    lines = [race(name, args) for name in args.collections]
    print(f"\nAutoSearcher's recall for {args.target}, and its time over that of:")
    print(f"{'recall':>18}{'best':>9}{'told':>9}{'Brute':>9}{'sklearn':>9}{'ms more':>10}")
    print(*lines, sep="\n")


if __name__ == "__main__":
    main()
