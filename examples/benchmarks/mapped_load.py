"""Time a mapped load and its first query against the build, each load in a new process.

    python examples/benchmarks/mapped_load.py [COLLECTION] [--only NAME ...] [--rows N]

The cold load follows a request that the system drop the file from its page cache.
"""

from __future__ import annotations

import argparse
import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

import datasets
import numpy as np

import sknnx

SEARCHERS = {"ivf": sknnx.IVFSearcher, "vamana": sknnx.VamanaSearcher}


def first_answer(path: Path, query: np.ndarray, mmap: bool) -> tuple[float, np.ndarray]:
    start = time.perf_counter()
    _, indices = sknnx.load(path, mmap=mmap).kneighbors(query)
    return time.perf_counter() - start, indices


def drop_from_cache(path: Path) -> None:
    with path.open("rb") as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def measure(name: str, X: np.ndarray, query: np.ndarray, threads: int, path: Path) -> None:
    start = time.perf_counter()
    searcher = SEARCHERS[name](10, random_state=0, n_jobs=threads).fit(X)
    built = time.perf_counter()
    sknnx.save(searcher, path)
    build, save = built - start, time.perf_counter() - built
    size = path.stat().st_size / 1e6
    print(f"{name}: built in {build:.1f} s; {size:,.0f} MB saved in {save:.1f} s")
    ways = ["read and verified", "mapped, cached"]
    for way in ways + ["mapped, cold"] * hasattr(os, "posix_fadvise"):
        if way.endswith("cold"):
            drop_from_cache(path)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            task = process.submit(first_answer, path, query, way.startswith("mapped"))
            seconds, indices = task.result()
        assert (indices == searcher.kneighbors(query)[1]).all()
        print(f"  {way}: {1e3 * seconds:,.0f} ms, {seconds / build:.5f} of the build")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("collection", nargs="?", default="sift")
    parser.add_argument("--only", nargs="+", choices=SEARCHERS, default=list(SEARCHERS))
    parser.add_argument("--rows", type=int, help="use only the first of the rows")
    parser.add_argument("--threads", type=int, default=2)
    args = parser.parse_args()
    X, Q = datasets.load(args.collection)
    datasets.CACHE.mkdir(parents=True, exist_ok=True)
    # The usual folder for temporary files may live in memory, where no load is cold.
    with TemporaryDirectory(dir=datasets.CACHE) as folder:
        for name in args.only:
            measure(name, X[: args.rows], Q[:1], args.threads, Path(folder, name))


if __name__ == "__main__":
    main()
