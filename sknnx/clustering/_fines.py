"""What is kept of each row for a closer look than its head gives."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._core.frame import Frame
from .._core.lattice import Lattice
from .._core.memory import aligned_empty
from .._core.threads import Workers
from ._blocks import refine_rows

_HEADER_BYTES = 8
_CHUNK_ENTRIES = 2**16


def pay_beside(head_width: int, row_width: int) -> bool:
    """Wide heads leave little to refine, and short rows are as quickly read themselves."""
    return 2 * head_width <= row_width


@dataclass(frozen=True)
class Fines:
    """One byte a feature: exact on a lattice, or else rounded. Or nothing at all."""

    codes: np.ndarray  # The rounded ones, which may have no columns.
    lattice: Lattice | None = None

    @classmethod
    def none(cls, n_rows: int) -> Fines:
        return cls(np.empty((n_rows, 0), np.uint8))

    @classmethod
    def build(cls, X: np.ndarray, frame: Frame, width: int, workers: Workers) -> Fines:
        """What suits these rows, beside heads of that width."""
        if not pay_beside(width, frame.width):
            return cls.none(len(X))
        if lattice := Lattice.of(X, frame.metric, workers):
            return replace(cls.none(len(X)), lattice=lattice)
        codes = aligned_empty((len(X), frame.width + _HEADER_BYTES), np.uint8)

        def encode(part: slice) -> None:
            refine_rows(frame.rows(X, np.arange(part.start, part.stop)), codes[part])

        workers.map(encode, len(X), frame.width, most=_CHUNK_ENTRIES // frame.width + 1)
        return cls(codes)

    @property
    def are_rounded(self) -> bool:
        return self.codes.shape[1] > 0
