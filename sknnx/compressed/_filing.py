"""Fitting quantizers to rows or to their residuals, and filing the codes in lists."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone

from .._core.frame import Frame
from .._core.memory import aligned_empty
from .._core.params import ParameterError, draw_seed
from .._core.slots import count_labels, fill_slots
from .._core.threads import Workers
from .._core.vectors import row_norms, squared_norms
from ..quantization._base import CHUNK_ENTRIES, Encoder, Quantizer
from ..quantization._space import centered_frame, unpadded
from ._lists import QuantizedLists, Tables
from ._scan import BLOCK, PLACES

_MOST_STRAYS = 32
# The squared length of centres, over that of residuals, up to which lists share a table.
_GREATEST_REACH = {True: 12, False: 1e4}  # By whether the tables are narrowed.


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
    frame = centered_frame(X, metric, workers)
    quantizer._fit_checked(X, frame, queries, held_out)
    starts, sizes = np.zeros(1, np.int64), np.array([len(X)], np.int64)
    centers = np.zeros((1, frame.width), np.float32)
    lists = _blank(frame, [quantizer], False, centers, starts, sizes, None, 1)
    return _encode(lists, X, [quantizer], workers)


def file_residuals(
    X: np.ndarray,
    frame: Frame,
    centers: np.ndarray,
    labels: np.ndarray,
    quantizer: Quantizer,
    per_cluster: bool,
    queries: np.ndarray | None,
    held_out: np.ndarray,
    workers: Workers,
) -> tuple[QuantizedLists, list[Quantizer]]:
    """File row i of X in each of the lists ``labels[i]``. Also return what was fitted."""
    labels = labels.astype(np.int32, order="C", copy=False)
    sizes = count_labels(labels, len(centers))
    n_slots = -(-sizes // BLOCK) * BLOCK
    starts, seed = n_slots.cumsum() - n_slots, draw_seed(quantizer.random_state)
    if n_slots.sum() >= 2**32:
        raise ValueError("The lists would hold over 2**32 codes. Lower n_assignments.")
    ids = fill_slots(labels, starts, n_slots.sum())
    residual_frame = Frame("euclidean", np.zeros_like(frame.offset), frame.scale)

    def fit(rows: np.ndarray, around: np.ndarray, rng: np.random.Generator) -> Quantizer:
        residuals = unpadded(frame, frame.rows(X, rows) - around)
        origins = _origins(frame, around)
        return clone(quantizer)._fit_framed(
            residuals, origins, residual_frame, queries, rng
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
        is_local = True
    else:
        rng = np.random.default_rng(seed)
        rows = quantizer._training_rows(X, held_out, rng)
        around = centers[labels[rows].ravel()]
        quantizers = [fit(np.repeat(rows, labels.shape[1]), around, rng)]
        rows = np.arange(0, len(X), len(X) // 1000 + 1)
        around = centers[labels[rows, 0]]
        reach = _GREATEST_REACH[len(quantizers[0]._books.words) <= 16]
        spread = np.median(squared_norms(frame.rows(X, rows) - around))
        is_local = bool(np.quantile(squared_norms(around), 0.9) > reach * spread)
    lists = _blank(
        frame, quantizers, is_local, centers, starts, sizes, ids, labels.shape[1]
    )
    return _encode(lists, X, quantizers, workers), quantizers


def _origins(frame: Frame, centers: np.ndarray) -> np.ndarray:
    """Where zero lies, as seen from the centres."""
    return -frame.offset * frame.scale - unpadded(frame, centers)


def _blank(
    frame: Frame,
    quantizers: list[Quantizer],
    is_local: bool,
    centers: np.ndarray,
    starts: np.ndarray,
    sizes: np.ndarray,
    ids: np.ndarray | None,
    n_assignments: int,
) -> QuantizedLists:
    is_product = frame.metric == "inner_product" or (
        frame.metric == "cosine" and quantizers[0]._is_for_products
    )
    tables, n_blocks = Tables.of(quantizers, is_product), -(-sizes // BLOCK)
    owners = np.repeat(np.arange(len(sizes), dtype=np.int32), n_blocks)
    return QuantizedLists(
        frame=frame,
        tables=tables,
        is_product=is_product,
        is_local=len(quantizers) > 1 or (is_local and not is_product),
        centers=np.pad(centers, ((0, 1), (0, 0))),
        starts=starts,
        sizes=sizes,
        owners=None if ids is None else owners,
        ids=ids,
        n_assignments=n_assignments,
        codes=aligned_empty((len(owners), tables.code_bytes, BLOCK), np.uint8),
        strays=np.empty(0, np.int64),
    )


def _encode(
    lists: QuantizedLists, X: np.ndarray, quantizers: list[Quantizer], workers: Workers
) -> QuantizedLists:
    n_blocks, first = len(lists.codes), quantizers[0]
    workers = workers.stage(
        "encoding", n_blocks if len(quantizers) == 1 else len(quantizers)
    )
    cost, most = BLOCK * first._encoding_cost(), CHUNK_ENTRIES // BLOCK // X.shape[1] + 1

    def encode(quantizer: Quantizer, start: int, count: int, workers: Workers) -> list[Any]:
        encoder = quantizer._encoder()

        def solve(part: slice) -> tuple[Any, Any]:
            blocks = slice(start + part.start, start + part.stop)
            return _encode_blocks(lists, X, quantizer, encoder, blocks)

        return workers.map(solve, count, cost, most=most)

    def encode_list(share: slice) -> list[Any]:
        start, count = (
            lists.starts[share.start] // BLOCK,
            -(-lists.sizes[share.start] // BLOCK),
        )
        return encode(quantizers[share.start], start, count, Workers()) if count else []

    if len(quantizers) == 1:
        parts = encode(first, 0, n_blocks, workers)
    else:
        by_list = workers.map(encode_list, len(quantizers), 1e7, most=1)
        parts = [part for own in by_list for part in own]
    biases, factors = zip(*parts, strict=True)
    return replace(
        lists,
        strays=_find_strays(X, lists.frame, workers.quiet),
        biases=np.vstack(biases) if any(part.any() for part in biases) else None,
        factors=None if factors[0] is None else np.concatenate(factors),
    )


def _encode_blocks(
    lists: QuantizedLists,
    X: np.ndarray,
    quantizer: Quantizer,
    encoder: Encoder,
    blocks: slice,
) -> tuple[np.ndarray, np.ndarray | None]:
    """Write some blocks' codes, and return their biases and factors."""
    frame, slots = lists.frame, np.arange(BLOCK * blocks.start, BLOCK * blocks.stop)
    if lists.ids is None or lists.owners is None:
        rows, centers = np.minimum(slots, len(X) - 1), lists.centers[:1]
    else:  # A slot that pads repeats its block's first row.
        rows = lists.ids[slots]
        rows = np.where(rows < 0, np.repeat(rows[::BLOCK], BLOCK), rows)
        centers = lists.centers[lists.owners[slots // BLOCK]]
    vectors = frame.rows(X, rows)
    vectors -= centers
    origins = _origins(frame, centers) if quantizer._is_for_products else centers
    codes = encoder(quantizer._in_basis(unpadded(frame, vectors), origins))
    packed = _pack_halves(codes.indices) if lists.tables.is_packed else codes.indices
    out = lists.codes[blocks]
    out[:, packed.shape[1] :] = 0
    out[:, : packed.shape[1], PLACES] = packed.reshape(len(out), BLOCK, -1).swapaxes(1, 2)

    biases = np.zeros(len(rows))
    shares_table = lists.ids is not None and not lists.is_local
    if not lists.is_product and (shares_table or lists.tables.squares is None):
        points = quantizer._expand(codes)
        if shares_table:
            biases += 2 * np.einsum("ij,ij->i", points, unpadded(frame, centers))
            biases *= 1 if codes.factors is None else codes.factors
        if lists.tables.squares is None:
            biases += squared_norms(points) if codes.squares is None else codes.squares
    if frame.metric == "cosine" and not lists.is_product:
        # A zero row sits at the sphere's centre, yet counts as orthogonal to everything.
        biases += (row_norms(X[rows]) == 0) * frame.scale**2
    factors = None if codes.factors is None else codes.factors.astype(np.float32)
    return _round_biases(biases.reshape(-1, BLOCK)), factors


def _pack_halves(indices: np.ndarray) -> np.ndarray:
    """Two indices of 4 bits a byte, the earlier in the low half."""
    packed = indices[:, ::2].astype(np.uint8)
    packed[:, : indices.shape[1] // 2] |= indices[:, 1::2].astype(np.uint8) << 4
    return packed


def _find_strays(X: np.ndarray, frame: Frame, workers: Workers) -> np.ndarray:
    """The few rows, if any, that lie many times farther out than nearly all others."""

    def measure(part: slice) -> np.ndarray:
        vectors = frame.rows(X, np.arange(part.start, part.stop))
        return np.einsum("ij,ij->i", vectors, vectors)

    most = CHUNK_ENTRIES // frame.width + 1
    squares = np.concatenate(workers.map(measure, len(X), frame.width, most=most))
    (rows,) = (squares > 64 * np.quantile(squares, 0.9)).nonzero()
    return rows[np.argsort(-squares[rows], kind="stable")[:_MOST_STRAYS]]


def _round_biases(biases: np.ndarray) -> np.ndarray:
    """Each block's least bias and its step, and then every slot's number of steps."""
    low = biases.min(axis=1, keepdims=True)
    step = (biases.max(axis=1, keepdims=True) - low) / 65535
    levels = ((biases - low) / np.where(step > 0, step, 1)).round().astype(np.uint16)
    head = np.hstack([low, step]).astype(np.float32)
    return np.hstack([head.view(np.uint8), levels.view(np.uint8)])
