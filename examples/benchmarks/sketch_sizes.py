"""Each sketch's error and recall against its size in bytes, on tfidf, as one plot.

python examples/benchmarks/sketch_sizes.py [--rows 50000] [--output race-results]
"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import tfidf
from matplotlib.figure import Figure

from sknnx.sketching import AsymmetricSketch, JLSketch, ThresholdSamplingSketch
from sknnx.sparse import InvertedIndexSearcher

K, N_CANDIDATES = 10, 100
LENGTHS, SAMPLES = (8, 32, 128, 512), (2, 4, 8, 16, 32)
SKETCHES = {
    **{
        f"JL, {kind}": [JLSketch(n, kind=kind) for n in LENGTHS]
        for kind in ("rademacher", "gaussian", "sparse", "hadamard")
    },
    "asymmetric, indices": [
        AsymmetricSketch(n, non_negative=True) for n in (1, 2, 4, 8, 16)
    ],
    "asymmetric, Bloom": [
        AsymmetricSketch(n, non_negative=True, support="bloom", n_filter_bits=bits)
        for n, bits in ((1, 128), (2, 256), (4, 384), (8, 512), (16, 1024))
    ],
    **{
        f"{method} sampling": [ThresholdSamplingSketch(n, method=method) for n in SAMPLES]
        for method in ("threshold", "priority")
    },
}
PANELS = (
    "RMS error of the products, all pairs",
    f"RMS error, true top {K}",
    f"recall@{K} of the estimates",
    f"recall@{K} after re-ranking {N_CANDIDATES}",
)


def measure(
    sketch: Any, X: Any, Q: Any, exact: np.ndarray, truth: np.ndarray
) -> list[float]:
    """Bytes a row, and then the figure for each panel."""
    codes = sketch.set_params(random_state=0).fit_transform(X)
    distances = sketch.estimate_distances(Q, codes, metric="inner_product")
    errors = distances + exact
    best = np.argpartition(distances, N_CANDIDATES)[:, :N_CANDIDATES]
    best = np.take_along_axis(best, np.take_along_axis(distances, best, 1).argsort(), 1)
    hits = np.take_along_axis(exact, best, 1) >= np.take_along_axis(exact, truth[:, -1:], 1)
    return [
        tfidf.n_bytes(codes) / X.shape[0],
        np.sqrt(np.mean(errors**2)),
        np.sqrt(np.mean(np.take_along_axis(errors, truth, 1) ** 2)),
        hits[:, :K].mean(),
        np.minimum(hits.sum(axis=1), K).mean() / K,
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, help="take only the first rows")
    parser.add_argument("--queries", type=int, default=100)
    parser.add_argument("--output", type=Path, default=Path("race-results"))
    args = parser.parse_args()
    X, Q = tfidf.load()
    X, Q = X[: args.rows], Q[: args.queries]
    exact = (Q.astype(float) @ X.T).toarray()
    truth = InvertedIndexSearcher(K, metric="inner_product").fit(X).kneighbors(Q)[1]

    figure = Figure(figsize=(11, 8), layout="constrained")
    panels = figure.subplots(2, 2, sharex=True).ravel()
    print(f"| sketch | n_components | bytes a row | {' | '.join(PANELS)} |\n{'|---' * 7}|")
    for name, sketches in SKETCHES.items():
        table = np.array([measure(sketch, X, Q, exact, truth) for sketch in sketches])
        for sketch, (size, *figures) in zip(sketches, table, strict=True):
            cells = " | ".join(f"{value:.4f}" for value in figures)
            print(f"| {name} | {sketch.n_components} | {size:.0f} | {cells} |", flush=True)
        for panel, column in zip(panels, table.T[1:], strict=True):
            panel.plot(table[:, 0], column, ".-", label=name)
    for panel, title in zip(panels, PANELS, strict=True):
        panel.axvline(tfidf.n_bytes(X) / X.shape[0], c="k", ls=":", label="the CSR rows")
        scale = "log" if "error" in title else "linear"
        panel.set(title=title, xscale="log", yscale=scale, xlabel="bytes a row")
        panel.grid(alpha=0.3)
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5
    )
    figure.suptitle(f"tfidf, {X.shape[0]:,} rows")
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "sketches.png", dpi=100)
    print(f"Plotted in {args.output / 'sketches.png'}")


if __name__ == "__main__":
    main()
