"""InvertedIndexSearcher against sparse_dot_topn, scikit-learn and Seismic, on tfidf.

python examples/benchmarks/sparse_search.py [--parts exact pruned]
"""

from __future__ import annotations

import argparse
import os
import pickle
from collections.abc import Iterator
from functools import partial
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import datasets
import numpy as np
import tfidf
from report import Entry, Point
from sklearn.neighbors import NearestNeighbors
from tfidf import n_bytes, recall, timed

from sknnx.sparse import InvertedIndexSearcher

K, TARGET = 10, 0.95


def padded(rows: list[Any]) -> np.ndarray:
    return np.array([[*row, *[-1] * (K - len(row))] for row in rows])


def race_exact(X: Any, queries: dict[str, Any], n_threads: int) -> None:
    from sparse_dot_topn import sp_matmul_topn

    seconds, ours = timed(
        InvertedIndexSearcher(K, metric="cosine", n_jobs=n_threads).fit, X
    )
    size = len(pickle.dumps(ours)) / n_bytes(X) - 1
    print(f"exact: built in {seconds:.2f} s; the index is {size:.2f} times the CSR input")
    multiply = partial(sp_matmul_topn, B=X.T.tocsr(), top_n=K, n_threads=n_threads)
    scikit = NearestNeighbors(n_neighbors=K, metric="cosine", n_jobs=n_threads).fit(X)
    for name, Q in queries.items():
        seconds, (_, found) = timed(ours.kneighbors, Q, rounds=3)
        peer_seconds, top = timed(multiply, Q, rounds=2)
        truth = padded(np.split(top.indices, top.indptr[1:-1]))
        scikit_seconds, _ = timed(scikit.kneighbors, Q[:200])
        print(
            f"  {name}: {Q.shape[0] / seconds:,.0f} q/s, "
            f"{peer_seconds / seconds:.1f} times "
            f"sparse_dot_topn's {Q.shape[0] / peer_seconds:,.0f} (scikit-learn: "
            f"{Q[:200].shape[0] / scikit_seconds:,.0f}); recall against its answers "
            f"{recall(X, Q, found, np.where(truth < 0, found, truth)):.4f}",
            flush=True,
        )


def write_for_seismic(X: Any, path: Path) -> str:
    """The number of rows; then each row's length, indices and values, in 32 bits."""
    with path.open("wb") as file:
        file.write(np.uint32(X.shape[0]).tobytes())
        for first, last in zip(X.indptr, X.indptr[1:], strict=False):
            file.write(np.uint32(last - first).tobytes())
            file.write(X.indices[first:last].astype(np.uint32).tobytes())
            file.write(X.data[first:last].astype(np.float32).tobytes())
    return str(path)


def load_seismic(X: Any, n_postings: int, folder: Path) -> Any:
    """Its build is slow, so the index is kept. This class takes over 2**16 features."""
    from seismic import SeismicIndexRawLV

    path = datasets.CACHE / "indexes" / f"tfidf-{X.nnz}-{n_postings}.seismic"
    if not path.exists():
        rows = write_for_seismic(X, folder / "rows.bin")
        seconds, index = timed(SeismicIndexRawLV.build, rows, n_postings)
        print(f"Seismic built in {seconds:.1f} s")
        path.parent.mkdir(exist_ok=True)
        index.save(str(path))
    print(f"Seismic's index is {path.stat().st_size / n_bytes(X):.1f} times the CSR input")
    return SeismicIndexRawLV.load(str(path))


def sweep_seismic(
    index: Any, X: Any, Q: Any, truth: np.ndarray, path: Path, n_threads: int
) -> Iterator[Point]:
    queries = write_for_seismic(Q, path)
    cuts = (4, 6, 10, 20) if Q.nnz < 40 * Q.shape[0] else (20, 40, 80)
    for cut, is_sorted in product(cuts, (False, True)):
        for factor in (1.0, 0.9, 0.8, 0.7, 0.5, 0.3):
            setting = (cut, factor, 0, is_sorted, n_threads)
            seconds, answers = timed(index.batch_search, queries, K, *setting, rounds=2)
            found = padded([[row for _, row in answer] for answer in answers])
            point = Point(setting, recall(X, Q, found, truth), Q.shape[0] / seconds)
            yield point
            if point.recall >= TARGET:
                break


def race_pruned(X: Any, queries: dict[str, Any], n_threads: int, n_postings: int) -> None:
    ours = InvertedIndexSearcher(K, metric="cosine", random_state=0, n_jobs=n_threads)
    with TemporaryDirectory() as folder:
        index = load_seismic(X, n_postings, Path(folder))
        for name, Q in queries.items():
            sample, Q = Q[::2], Q[1::2]
            ours.set_params(target_recall=TARGET)
            fit_seconds, _ = timed(partial(ours.fit, queries=sample), X)
            seconds, (_, found) = timed(ours.kneighbors, Q, rounds=3)
            truth = ours.set_params(target_recall=1).kneighbors(Q)[1]
            sweep = sweep_seismic(index, X, Q, truth, Path(folder, "q.bin"), n_threads)
            peer = Entry("Seismic", False, False, {}, list(sweep))
            rate, peer_rate, best = (
                len(truth) / seconds,
                peer.rate_at(TARGET),
                peer.queue()[-1],
            )
            verdict = f"Seismic stops at recall {best.recall:.3f}, with {best.rate:,.0f}"
            if peer_rate:
                verdict = f"{rate / peer_rate:.2f} times Seismic's {peer_rate:,.0f}"
            print(
                f"  {name} at {TARGET}: {rate:,.0f} q/s (recall "
                f"{recall(X, Q, found, truth):.3f}, fit {fit_seconds:.1f} s); {verdict}",
                flush=True,
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parts = ["exact", "pruned"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--queries", type=int, default=5000)
    parser.add_argument("--postings", type=int, default=3500, help="Seismic's n_postings")
    args = parser.parse_args()
    os.environ["RAYON_NUM_THREADS"] = str(args.threads)
    X, Q = tfidf.load()
    long = tfidf.paragraphs(X, Q)[: args.queries // 5]
    queries = {
        f"{kind} of {rows.nnz / rows.shape[0]:.0f} words": rows
        for kind, rows in (("texts", Q[: args.queries]), ("paragraphs", long))
    }
    print(f"tfidf, {X.shape[0]:,} x {X.shape[1]:,}, cosine, k = {K}")
    if "exact" in args.parts:
        race_exact(X, queries, args.threads)
    if "pruned" in args.parts:
        race_pruned(X, queries, args.threads, args.postings)


if __name__ == "__main__":
    main()
