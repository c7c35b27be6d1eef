"""Measure what this x86-64 machine can do, and the fraction of it that the scans reach.

    python examples/benchmarks/ceilings.py

Everything takes turns, and the best time stands. It needs a C compiler.
"""

from __future__ import annotations

import ctypes
import subprocess
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from sknnx import BruteSearcher, IVFSearcher
from sknnx._core import simd
from sknnx.clustering import _simd as pca_simd

Work = Callable[[int], float]  # From a number of threads to the amount that they did.
LOOPS = ("byte_products", "float_products", "read_rows", "scan_residuals", "scan_pca_codes")
N_ROUNDS = 11


def compile_loops(folder: str) -> ctypes.CDLL:
    source, library = (
        Path(__file__).resolve().with_suffix(".c"),
        Path(folder, "ceilings.so"),
    )
    flags = ["-O2", "-march=native", "-shared", "-fPIC"]
    flags += [f"-I{path}" for path in source.parents[2].glob("sknnx/*/kernels")]
    subprocess.run(["cc", *flags, source, "-o", library], check=True)
    loops = ctypes.CDLL(str(library))
    for name in LOOPS:
        getattr(loops, name).restype = ctypes.c_double
    return loops


def on_threads(loop: Callable[[int], float], n_threads: int) -> float:
    with ThreadPoolExecutor(n_threads) as pool:
        return sum(pool.map(loop, range(n_threads)))


def reading(loops: ctypes.CDLL, memory: np.ndarray, row_bytes: int, shuffle: bool) -> Work:
    starts = np.arange(0, memory.size, row_bytes)
    halves = (np.random.default_rng(0).permutation(starts) if shuffle else starts).reshape(
        2, -1
    )

    def read(thread: int) -> float:
        sizes = map(ctypes.c_int64, (halves.shape[1], row_bytes))
        return loops.read_rows(memory.ctypes, halves[thread].ctypes, *sizes)

    return partial(on_threads, read)


def bare_scans(loops: ctypes.CDLL) -> dict[str, Work]:
    """The two scan kernels of the installed package, on codes that stay in cache."""
    level = simd.current_level()
    core, pca = (ctypes.CDLL(module.__file__) for module in (simd, pca_simd))
    core.sk_level.restype = pca.sk_pca_level.restype = ctypes.c_void_p
    residuals = ctypes.c_void_p(core.sk_level(simd.levels().index(level)))
    pca_codes = ctypes.c_void_p(pca.sk_pca_level(level.encode()))
    return {
        "products of the residuals' scan": partial(
            on_threads, lambda _: loops.scan_residuals(residuals)
        ),
        "products of the PCA codes' scan": partial(
            on_threads, lambda _: loops.scan_pca_codes(pca_codes)
        ),
    }


def scanning(searcher: BruteSearcher | IVFSearcher, fraction: float) -> Work:
    """Whole calls of `kneighbors`, credited with the products of their scans alone."""
    X, Q = np.split(np.random.default_rng(0).random((55_000, 256), np.float32), [50_000])
    searcher.fit(X)

    def search(n_threads: int) -> float:
        searcher.set_params(n_jobs=n_threads).kneighbors(Q)
        return fraction * X.size * len(Q)

    return search


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        loops, memory = compile_loops(folder), np.ones(2**29, np.uint8)
    half = IVFSearcher(10, n_clusters=8, n_probes=4, n_assignments=1, random_state=0)
    works: dict[str, Work] = {
        "byte products": partial(on_threads, lambda _: loops.byte_products()),
        "float products": partial(on_threads, lambda _: loops.float_products()),
        "bytes read in order": reading(loops, memory, 4096, False),
        "bytes read, 1,024 at a random place": reading(loops, memory, 1024, True),
        "bytes read, 128 at a random place": reading(loops, memory, 128, True),
        **bare_scans(loops),
        "products of BruteSearcher": scanning(BruteSearcher(10), 1),
        "products of IVFSearcher": scanning(half, 0.5),
    }
    rates = {name: np.zeros(2) for name in works}
    for _ in range(N_ROUNDS):
        for name, work in works.items():
            for n_threads in (1, 2):
                start = time.perf_counter()
                rate = work(n_threads) / (time.perf_counter() - start) / 1e9
                rates[name][n_threads - 1] = max(rates[name][n_threads - 1], rate)
    print(f"{'Billions a second':36} 1 thread  2 threads")
    for name, (one, two) in rates.items():
        fractions = rates[name] / rates["byte products"]
        note = ", {:.0%} and {:.0%} of the ceiling".format(*fractions) * (" of " in name)
        print(f"{name:36} {one:8.1f} {two:10.1f}  {two / one:.2f} times{note}")


if __name__ == "__main__":
    main()
