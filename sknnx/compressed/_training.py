"""Fitting quantizers to rows or to their residuals, for one list or for many."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.base import clone

from .._core.lists import layout
from .._core.transforms.normalizer import Normalizer
from .._core.utils.arrays import squared_norms
from .._core.utils.param_checks import ParameterError, draw_seed
from .._core.utils.threads import Workers
from ..quantization._base import Quantizer
from ..quantization._normalize import centered_normalizer, unpadded
from ._fast_scan import BLOCK
from ._lookup_tables import LookupTables, n_table_words
from ._quantized_lists import QuantizedLists
from ._residual_encoder import ResidualEncoder, origins_from

# The squared length of centres, over that of residuals, up to which lists can share
# a rounded table, and one of floats.
_NEAR, _FAR = 12, 1e4


def is_scannable(encoder: Any) -> bool:
    """Whether it is a quantizer whose indices fit a byte."""
    if not isinstance(encoder, Quantizer):
        return False
    encoder._check_parameters()
    return encoder.n_bits <= 8


def check_scannable(quantizer: Any) -> None:
    if not is_scannable(quantizer):
        raise ParameterError(
            "quantizer must be None or a sknnx quantizer of at most 8 bits an index, such "
            f"as ProductQuantizer(), got {quantizer!r}. CompressedSearcher takes others."
        )


def file_rows(
    X: np.ndarray,
    metric: str,
    quantizer: Quantizer,
    queries: np.ndarray | None,
    held_out: np.ndarray,
    workers: Workers,
) -> QuantizedLists:
    """Fit the quantizer to the rows, and put their codes in one list."""
    normalizer = centered_normalizer(X, metric, workers)
    quantizer._fit_checked(X, normalizer, queries, held_out)
    coder = _make_coder(
        normalizer, [quantizer], np.zeros((1, normalizer.width), np.float32), 0
    )
    labels = np.zeros((len(X), 1), np.int32)
    return QuantizedLists.build(
        X, coder, layout.file_rows(labels, 1, BLOCK), labels, workers
    )


def file_residuals(
    X: np.ndarray,
    normalizer: Normalizer,
    centers: np.ndarray,
    labels: np.ndarray,
    quantizer: Quantizer,
    per_cluster: bool,
    queries: np.ndarray | None,
    held_out: np.ndarray,
    workers: Workers,
) -> tuple[QuantizedLists, list[Quantizer]]:
    """File row i of X in each of the lists ``labels[i]``. Also return what was fitted."""
    starts, sizes, ids = slots = layout.file_rows(labels, len(centers), BLOCK)
    seed = draw_seed(quantizer.random_state)
    residual_normalizer = Normalizer(
        "euclidean", np.zeros_like(normalizer.offset), normalizer.scale
    )

    def fit(rows: np.ndarray, around: np.ndarray, rng: np.random.Generator) -> Quantizer:
        residuals = unpadded(normalizer, normalizer.rows(X, rows) - around)
        origins = origins_from(normalizer, around)
        return clone(quantizer)._fit_normalized(
            residuals, origins, residual_normalizer, queries, rng
        )

    def fit_list(which: int) -> Quantizer:
        rng = np.random.default_rng([seed, which])
        rows = ids[starts[which] :][: sizes[which]] if sizes[which] else np.zeros(1, int)
        rows = quantizer._sample_from(rows, held_out, rng)
        return fit(rows, centers[np.full(len(rows), which)], rng)

    if per_cluster:
        quantizers = workers.stage("training", len(centers)).map(
            lambda share: fit_list(share.start), len(centers), 1e7, most=1
        )
    else:
        rng = np.random.default_rng(seed)
        rows = quantizer._training_rows(X, held_out, rng)
        around = centers[labels[rows].ravel()]
        quantizers = [fit(np.repeat(rows, labels.shape[1]), around, rng)]
    rows = np.arange(0, len(X), len(X) // 1000 + 1)
    around = centers[labels[rows, 0]]
    spread = float(np.median(squared_norms(normalizer.rows(X, rows) - around)))
    reach = float(np.quantile(squared_norms(around), 0.9)) / (spread or 1e-300)
    coder = _make_coder(normalizer, quantizers, centers, reach)
    return QuantizedLists.build(X, coder, slots, labels, workers), quantizers


def _make_coder(
    normalizer: Normalizer, quantizers: list[Quantizer], centers: np.ndarray, reach: float
) -> ResidualEncoder:
    """Choose the scores, and the tables that lists this far apart allow."""
    is_product = normalizer.metric == "inner_product" or (
        normalizer.metric == "cosine" and quantizers[0]._is_for_products
    )
    reach = 0 if is_product else reach
    greatest = _FAR if n_table_words(quantizers[0]) == 256 else _NEAR
    is_local = len(quantizers) > 1 or reach > greatest
    tables = LookupTables.of(quantizers, is_product, not is_local and reach <= _NEAR)
    centers = np.pad(centers, ((0, 1), (0, 0)))
    return ResidualEncoder(normalizer, quantizers, tables, centers, is_product, is_local)
