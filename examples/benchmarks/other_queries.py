"""Check ``target_recall`` where the rows have copies, and on queries unlike the rows.

    python examples/benchmarks/other_queries.py [CASE ...] [--only CLASS ...] [--rows N]

Each searcher is fitted once, with its defaults and no ``queries=``, and then asked for
each k and target. A cell is the recall less the target; a line ends with its worst.
A case is named by any beginning of its name.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import datasets
import numpy as np

import sknnx

SEARCHERS = ("AutoSearcher", "IVFSearcher", "VamanaSearcher", "HNSWSearcher")
KS, TARGETS = (1, 10, 100), (0.9, 0.95, 0.99)
METRICS = {"minilm": "cosine", "lookup": "cosine", "images": "cosine"}
# WordNet's animals, people and plants; Fashion-MNIST's trousers, footwear and bags.
LEFT_OUT = {"minilm": (5, 18, 20), "images": (1, 5, 7, 8, 9), "fashion": (1, 5, 7, 8, 9)}


class Case(NamedTuple):
    X: np.ndarray
    Q: np.ndarray
    added: np.ndarray | None = None


def plain(name: str, n: int) -> Case:
    X, Q = datasets.load(name)
    return Case(X[:n], Q)


def with_copies(sizes: Callable[..., np.ndarray], noise: float, name: str, n: int) -> Case:
    """Groups of the given sizes, each spread by a fraction of the distance between rows."""
    (X, Q), rng = datasets.load(name), np.random.default_rng(0)
    originals = np.repeat(np.arange(n), sizes(rng, n))[:n]
    spread = X[rng.integers(len(X), size=n)] - X[rng.integers(len(X), size=n)]
    return Case(rng.permutation(X[originals] + noise * spread), Q)


def without_topics(adds: bool, name: str, n: int) -> Case:
    """Queries on topics that the rows lack, or that come later as a tenth more rows."""
    X, Q = datasets.load(name)
    is_out, is_asked = (np.isin(part, LEFT_OUT[name]) for part in datasets.labels(name))
    rows = X[~is_out][:n]
    return Case(rows, Q[is_asked], X[is_out][: len(rows) // 10] if adds else None)


COPIES = {
    "twice": partial(with_copies, lambda rng, n: 2, 0),
    "bootstrap": partial(with_copies, lambda rng, n: rng.poisson(1.01, n), 0),
    "groups-8": partial(with_copies, lambda rng, n: 8, 0.05),
    "groups-200": partial(with_copies, lambda rng, n: 200, 0.05),
    "uneven": partial(with_copies, lambda rng, n: rng.zipf(2, n).clip(max=1000), 0.05),
}
CASES = {
    **{f"ordinary:{name}": plain for name in ("minilm", "fashion")},
    **{f"{kind}:{name}": COPIES[kind] for kind in COPIES for name in ("minilm", "fashion")},
    "words:lookup": plain,
    **{f"lacking:{name}": partial(without_topics, False) for name in LEFT_OUT},
    **{f"added:{name}": partial(without_topics, True) for name in LEFT_OUT},
}


def margins(searcher: sknnx.NeighborsSearcher, case: Case, truth: np.ndarray) -> np.ndarray:
    searcher.fit(case.X)
    if case.added is not None:
        searcher.partial_fit(case.added)
    cells = np.empty((len(KS), len(TARGETS)))
    for row, k in enumerate(KS):
        n = len(case.Q) * 4 // {1: 4, 10: 8, 100: 16}[k]  # Many neighbours say more.
        for column, target in enumerate(TARGETS):
            found, _ = searcher.set_params(target_recall=target).kneighbors(case.Q[:n], k)
            cells[row, column] = np.mean(found <= truth[:n, k - 1 : k]) - target
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=[""], metavar="CASE")
    parser.add_argument("--only", nargs="+", default=SEARCHERS, metavar="CLASS")
    parser.add_argument("--rows", type=int, default=30_000)
    parser.add_argument("--queries", type=int, default=2000)
    parser.add_argument("--threads", type=int, default=2)
    args = parser.parse_args()
    print(f"For k = {KS} in turn, targets {TARGETS}.")
    for title in (title for title in CASES if title.startswith(tuple(args.cases))):
        name = title.partition(":")[2]
        case = CASES[title](name, args.rows)
        case = case._replace(Q=case.Q[: args.queries])
        rows = case.X if case.added is None else np.vstack([case.X, case.added])
        options = {"metric": METRICS.get(name, "euclidean"), "n_jobs": args.threads}
        truth, _ = sknnx.BruteSearcher(max(KS), **options).fit(rows).kneighbors(case.Q)
        for kind in args.only:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                searcher = getattr(sknnx, kind)(10, random_state=0, **options)
                cells = margins(searcher, case, truth)
            line = " |".join("".join(f" {cell:+.3f}" for cell in row) for row in cells)
            note = ", with a warning" * bool(caught)
            print(f"{title:18} {kind:15}{line}  {cells.min():+.3f}{note}", flush=True)


if __name__ == "__main__":
    main()
