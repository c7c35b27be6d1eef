"""Fitting quantizers to rows or to their residuals, for one list or for many."""

from typing import Any

import numpy as np
from sklearn.base import clone

from .._core.lists.layout import ListLayout
from .._core.transforms.normalizer import Normalizer
from .._core.utils.arrays import squared_norms
from .._core.utils.param_checks import ParameterError, draw_seed
from ..base._params import BuildContext
from ..quantization._base import Quantizer
from ..quantization._normalize import centered_normalizer, unpadded
from ._fast_scan import BLOCK
from ._lookup_tables import LookupTables, n_table_words
from ._quantized_lists import QuantizedLists
from ._residual_encoder import ResidualEncoder, origins_from

# The squared length of centres, over that of residuals, up to which lists can part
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


def encode_rows(
    X: np.ndarray, quantizer: Quantizer, context: BuildContext
) -> QuantizedLists:
    """Fit the quantizer to the rows, and put their codes in one list."""
    normalizer = centered_normalizer(X, context.metric.name, context.workers)
    quantizer._fit_checked(X, normalizer, _training_queries(context), context.held_out)
    center = np.zeros((1, normalizer.width), np.float32)
    encoder = _make_encoder(normalizer, [quantizer], center, 0)
    labels = np.zeros((len(X), 1), np.int32)
    layout = ListLayout.build(labels, 1, BLOCK)
    return QuantizedLists.build(X, encoder, layout, labels, context.workers)


def encode_residuals(
    X: np.ndarray,
    normalizer: Normalizer,
    centers: np.ndarray,
    labels: np.ndarray,
    quantizer: Quantizer,
    per_cluster: bool,
    context: BuildContext,
) -> QuantizedLists:
    """Fit clones of the quantizer, and put row i of X in the lists ``labels[i]``."""
    layout = ListLayout.build(labels, len(centers), BLOCK)
    held_out, workers = context.held_out, context.workers
    queries = _training_queries(context)
    seed = draw_seed(quantizer.random_state)
    uncentered = Normalizer("euclidean", np.zeros_like(normalizer.offset), normalizer.scale)

    def fit(rows: np.ndarray, around: np.ndarray, rng: np.random.Generator) -> Quantizer:
        residuals = unpadded(normalizer, normalizer.rows(X, rows) - around)
        origins = origins_from(normalizer, around)
        return clone(quantizer)._fit_normalized(
            residuals, origins, uncentered, queries, rng
        )

    def fit_list(which: int) -> Quantizer:
        rng = np.random.default_rng([seed, which])
        rows = layout.ids[layout.starts[which] :][: layout.sizes[which]]
        rows = quantizer._sample_from(
            rows if len(rows) else np.zeros(1, int), held_out, rng
        )
        return fit(rows, centers[np.full(len(rows), which)], rng)

    if per_cluster:
        quantizers = workers.stage("training", len(centers)).map(
            lambda part: fit_list(part.start), len(centers), 1e7, most=1
        )
    else:
        rng = np.random.default_rng(seed)
        rows = quantizer._training_rows(X, held_out, rng)
        around = centers[labels[rows].ravel()]
        quantizers = [fit(np.repeat(rows, labels.shape[1]), around, rng)]
    rows = np.arange(0, len(X), len(X) // 1000 + 1)
    around = centers[labels[rows, 0]]
    spread = float(np.median(squared_norms(normalizer.rows(X, rows) - around)))
    ratio = float(np.quantile(squared_norms(around), 0.9)) / (spread or 1e-300)
    encoder = _make_encoder(normalizer, quantizers, centers, ratio)
    return QuantizedLists.build(X, encoder, layout, labels, workers)


def _training_queries(context: BuildContext) -> np.ndarray | None:
    """Only inner product has an objective that depends on the queries."""
    return context.queries if context.metric.name == "inner_product" else None


def _make_encoder(
    normalizer: Normalizer, quantizers: list[Quantizer], centers: np.ndarray, ratio: float
) -> ResidualEncoder:
    """Choose the scores, and the tables that lists this far apart allow."""
    is_product = normalizer.metric == "inner_product" or (
        normalizer.metric == "cosine" and quantizers[0]._is_for_products
    )
    ratio = 0 if is_product else ratio
    greatest = _FAR if n_table_words(quantizers[0]) == 256 else _NEAR
    is_local = len(quantizers) > 1 or ratio > greatest
    tables = LookupTables.of(quantizers, is_product, not is_local and ratio <= _NEAR)
    centers = np.pad(centers, ((0, 1), (0, 0)))
    return ResidualEncoder(normalizer, quantizers, tables, centers, is_product, is_local)
