"""What is kept of each row for a closer look than its head gives."""

from __future__ import annotations

from dataclasses import dataclass
from math import ceil, log2

import numpy as np

from .._core.frame import Frame
from .._core.memory import aligned_empty
from .._core.metrics import Metric
from .._core.ruler import Ruler, is_counting, make_ruler
from .._core.threads import Workers
from ._blocks import refine_rows
from ._lattice import LatticeRuler, write_bytes

_WIDEST_LATTICE = 2**15
_HEADER_BYTES = 8
_CHUNK_ENTRIES = 2**16


def pay_beside(head_width: int, row_width: int) -> bool:
    """Wide heads leave little to refine, and short rows are as quickly read themselves."""
    return 2 * head_width <= row_width


@dataclass(frozen=True)
class Fines:
    """One byte a feature: exact on a lattice, or else rounded. Or nothing at all."""

    codes: np.ndarray
    lattice: tuple[float, float] | None = None  # Its step and its base.

    @classmethod
    def none(cls, n_rows: int) -> Fines:
        return cls(np.empty((n_rows, 0), np.uint8))

    @classmethod
    def build(cls, X: np.ndarray, frame: Frame, width: int, workers: Workers) -> Fines:
        """What suits these rows, beside heads of that width."""
        if not pay_beside(width, frame.width):
            return cls.none(len(X))
        could_be_exact = frame.metric != "cosine" and X.shape[1] <= _WIDEST_LATTICE
        is_likely = could_be_exact and cls._exact(X[:: len(X) // 64 + 1], workers)
        if is_likely and (exact := cls._exact(X, workers)):
            return exact
        codes = aligned_empty((len(X), frame.width + _HEADER_BYTES), np.uint8)

        def encode(part: slice) -> None:
            refine_rows(frame.rows(X, np.arange(part.start, part.stop)), codes[part])

        workers.map(encode, len(X), frame.width, most=_CHUNK_ENTRIES // frame.width + 1)
        return cls(codes)

    @classmethod
    def _exact(cls, X: np.ndarray, workers: Workers) -> Fines | None:
        n, d = X.shape
        most = _CHUNK_ENTRIES // d + 1
        ends = workers.map(lambda rows: (X[rows].min(), X[rows].max()), n, d, most=most)
        low, high = float(np.min(ends)), float(np.max(ends))
        step = 2.0 ** ceil(log2((high - low) / 255 or 1))
        if not (base := low / step).is_integer() or abs(base) > 2**40:
            return None
        codes = aligned_empty(X.shape, np.uint8)
        fits = workers.map(lambda rows: write_bytes(X[rows], step, base, codes[rows]), n, d)
        return cls(codes, (step, base)) if all(fits) else None

    @property
    def are_rounded(self) -> bool:
        return self.lattice is None and self.codes.shape[1] > 0

    def ruler(self, metric: Metric, X: np.ndarray, Q: np.ndarray) -> Ruler:
        if self.lattice is None or is_counting():
            return make_ruler(metric, X, Q)
        return LatticeRuler(metric, self.codes, *self.lattice, Q)
