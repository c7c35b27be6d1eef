"""Refinement codes: what `PCALists` keep of a row for a closer look than its PCA code."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._core.distances.uint8 import Uint8Rows
from .._core.transforms.normalizer import Normalizer
from .._core.utils.memory import aligned_empty
from .._core.utils.threads import Workers
from .._core.versioning import stored
from ._pca_codes import refine_rows

_HEADER_BYTES = 8
_CHUNK_ENTRIES = 2**16


def pay_beside(pca_width: int, row_width: int) -> bool:
    """Wide PCA codes leave little to refine, and a short row is as quickly read."""
    return 2 * pca_width <= row_width


@stored("refine_codes")
@dataclass(frozen=True)
class RefineCodes:
    """One byte a feature: exact if the values allow, or else rounded. Or nothing at all."""

    codes: np.ndarray  # The rounded ones, which may have no columns.
    uint8_rows: Uint8Rows | None = None

    @classmethod
    def none(cls, n_rows: int) -> RefineCodes:
        return cls(np.empty((n_rows, 0), np.uint8))

    @classmethod
    def build(
        cls, X: np.ndarray, normalizer: Normalizer, width: int, workers: Workers
    ) -> RefineCodes:
        """What suits these rows, beside PCA codes of that width."""
        if not pay_beside(width, normalizer.width):
            return cls.none(len(X))
        if uint8_rows := Uint8Rows.of(X, normalizer.metric, workers):
            return replace(cls.none(len(X)), uint8_rows=uint8_rows)
        codes = aligned_empty((len(X), normalizer.width + _HEADER_BYTES), np.uint8)

        def encode(part: slice) -> None:
            refine_rows(normalizer.rows(X, np.arange(part.start, part.stop)), codes[part])

        most = _CHUNK_ENTRIES // normalizer.width + 1
        workers.map(encode, len(X), normalizer.width, most=most)
        return cls(codes)

    @property
    def are_rounded(self) -> bool:
        return self.codes.shape[1] > 0
