"""Heads: rows' leading principal components, as small integers on one grid.

Most rows in a query's lists are plainly too far, and a fraction of the features shows
it. A head keeps as many components as hold most of the difference between near rows.
They are then mixed at random, so that no coordinate runs off the grid before the others;
but those that routing reads, only among themselves.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import sqrt
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import qr

from .._core.lists.kmeans import Centroids
from .._core.lists.pca import PCAProjection, principal_axes
from .._core.transforms.normalizer import Normalizer
from .._core.utils.arrays import row_norms
from .._core.utils.blas import limit_blas
from .._core.utils.memory import aligned_empty
from .._core.utils.threads import Workers
from .._core.versioning import stored
from ._pca_codes import fill_blocks, nearest_heads, place_heads
from ._probing import CoarseQuantizer
from ._refine_codes import pay_beside
from ._simd import BLOCK, LIMIT, RADIUS

_N_SAMPLES = 3000
_N_PAIRS = 400
_GAP_SHARE = 0.72  # Of the squared gaps between near rows, what a head must hold.
_NARROWEST = 32  # A narrower head saves less than telling its rows apart again costs.
_USUAL, _WIDEST = 192, 512
_WIDE_SHARE = 0.72  # Of the features, the most for a head that has no fine codes.
_LEAST_STEPS = 20  # Near rows must be this far apart, or rounding would shuffle them.
_ROUTING_SHARE, _AMPLE_SHARE = 0.86, 0.9  # Of the variance.
_ROUTED_GAP_SHARE = 0.5
_INSIDE = 0.995  # The share of the rows that the grid covers.
_CHUNK_ENTRIES = 2**17


class PCAQuantizer(NamedTuple):
    heads: PCAProjection  # The projection to heads, in steps.
    # Routing has no second look, so it takes the first part of a head only if that holds
    # nearly all the variance, and otherwise the whole vectors.
    routed: PCAProjection
    routed_scale: float  # From those to steps.
    has_room: bool  # For a third list: heads are short, or no fine codes are kept.
    placed: np.ndarray  # The head of every row.


def fit_grid(
    X: np.ndarray,
    normalizer: Normalizer,
    rows: np.ndarray,
    rng: np.random.Generator,
    workers: Workers,
) -> PCAQuantizer | None:
    """A grid for the listed rows, if one can tell near rows apart."""
    sample = normalizer.rows(X, np.sort(rng.permutation(rows)[:_N_SAMPLES]))
    firsts = sample[:: len(sample) // _N_PAIRS + 1].copy()
    gaps = firsts - sample[Centroids.of(sample).nearest(firsts, 2, Workers())[1][:, 1]]
    gaps, norms = gaps[gaps.any(axis=1)], row_norms(sample)
    if 2 * len(gaps) < len(firsts):
        return None
    # Outliers must not choose the axes, nor overflow.
    unit = np.quantile(norms, _INSIDE)
    sample /= np.maximum(norms, unit, dtype=np.float32)[:, None]
    directions = (gaps / row_norms(gaps)[:, None]).astype(np.float32)
    if (axes := _choose_axes(sample, directions, rng)) is None:
        return None
    is_wide = len(axes) < normalizer.width and not pay_beside(len(axes), normalizer.width)
    n_routed = 0 if is_wide else _count_routed(sample, directions, axes)
    with limit_blas(1):
        for part in filter(len, np.split(axes, [n_routed])):
            part[:] = qr(rng.standard_normal((len(part),) * 2, np.float32))[0] @ part
        heads, gaps = sample @ axes.T, gaps @ axes.T
    step = unit * _step_for(heads)
    if np.quantile(row_norms(gaps), 0.05) <= _LEAST_STEPS * step:
        return None
    axes = (axes / step).astype(np.float32)
    projection = PCAProjection.of(axes)
    return PCAQuantizer(
        heads=projection,
        routed=PCAProjection.of(axes[:n_routed]) if n_routed else PCAProjection(),
        routed_scale=1.0 if n_routed else 1 / float(unit * _step_for(sample)),
        has_room=is_wide or 3 * len(axes) <= normalizer.width,
        placed=place_rows(X, normalizer, projection, workers),
    )


def _count_routed(sample: np.ndarray, directions: np.ndarray, axes: np.ndarray) -> int:
    """How many leading axes are enough to route by, or 0 if not even all are."""
    variance, gap = _held(sample, axes), _held(directions, axes)
    if len(axes) < sample.shape[1]:  # Otherwise they are the features, in no order.
        for count in range(_NARROWEST, len(axes) - _NARROWEST + 1, 8):
            if variance[count - 1] >= _AMPLE_SHARE and gap[count - 1] >= _ROUTED_GAP_SHARE:
                return count
    return len(axes) if variance[-1] >= _ROUTING_SHARE else 0


def _held(vectors: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """The share of the vectors' squares that lies along ever more of the axes."""
    with limit_blas(1):
        return np.square(vectors @ axes.T).sum(axis=0).cumsum() / np.square(vectors).sum()


def _step_for(vectors: np.ndarray) -> float:
    radius = RADIUS - sqrt(vectors.shape[1]) / 2
    needs = np.maximum(row_norms(vectors) / radius, abs(vectors).max(axis=1) / LIMIT)
    return np.quantile(needs, _INSIDE)


def _choose_axes(
    sample: np.ndarray, directions: np.ndarray, rng: np.random.Generator
) -> np.ndarray | None:
    """The fewest leading axes that hold enough of the unit gaps; or all, if most must."""
    width = sample.shape[1]
    wide = min(int(_WIDE_SHARE * width), len(sample) // 2) // 8 * 8
    for most in sorted({min(wide, _USUAL), min(wide, _WIDEST)}):
        if most < _NARROWEST:
            break
        axes = principal_axes(sample, most, rng)[0]
        shares = _held(directions, axes)
        for rank in range(_NARROWEST, min(most, width * 5 // 8) + 1, 8):
            if shares[rank - 1] >= _GAP_SHARE:
                return axes[:rank] if pay_beside(rank, width) else axes
    return np.eye(width, dtype=np.float32) if width <= _WIDEST else None


def place_rows(
    X: np.ndarray, normalizer: Normalizer, heads: PCAProjection, workers: Workers
) -> np.ndarray:
    """The rows' heads, rounded into the grid."""
    (n, d), width = (len(X), normalizer.width), heads.width(normalizer)
    placed = np.empty((n, width), np.int8)

    def place(part: slice) -> None:
        place_heads(
            heads(normalizer.rows(X, np.arange(part.start, part.stop))), placed[part]
        )

    workers = workers.stage("encoding", n)
    workers.map(place, n, d * (1 + width / 100), most=_CHUNK_ENTRIES // d + 1)
    return placed


def empty_blocks(n_slots: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    codes = aligned_empty((n_slots // BLOCK, BLOCK * width), np.uint8)
    return codes, aligned_empty((n_slots,), np.uint16)


@stored("pca_coarse_quantizer")
@dataclass(frozen=True)
class PCACoarseQuantizer(CoarseQuantizer):
    """Centroids on a grid. ``table`` is their blocks: codes and norms."""

    table: Any
    scale: float = 1.0  # From the vectors' units to steps.

    @classmethod
    def on_grid(cls, vectors: np.ndarray, scale: float) -> PCACoarseQuantizer:
        ids = np.full(-(-len(vectors) // BLOCK) * BLOCK, -1, np.int32)
        ids[: len(vectors)] = np.arange(len(vectors))
        blocks = empty_blocks(len(ids), vectors.shape[1])
        placed = np.empty(vectors.shape, np.int8)
        place_heads(vectors * np.float32(scale), placed)
        fill_blocks(placed, ids, *blocks)
        return cls(vectors, blocks, None, scale)

    @property
    def is_product(self) -> bool:
        return False

    def cost(self, k: int) -> float:
        return self.vectors.size / 120 + 20 * k + 100

    def _write_nearest(
        self, vectors: np.ndarray, scores: np.ndarray, labels: np.ndarray
    ) -> None:
        heads = vectors if self.scale == 1 else vectors * np.float32(self.scale)
        codes, norms = self.table
        nearest_heads(codes, norms, len(self.vectors), heads, scores, labels)
