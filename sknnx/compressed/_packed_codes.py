"""Codes in blocks of 32 slots, as the look-up kernels read them. `lookup.h` draws one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._core.utils.memory import aligned_empty
from .._core.utils.threads import Workers
from .._core.versioning import stored
from ._fast_scan import BLOCK, POSITIONS


class EncodedBatch(NamedTuple):
    """All that is stored of some rows."""

    codes: np.ndarray
    biases: np.ndarray
    factors: np.ndarray | None

    @classmethod
    def join(cls, parts: list[EncodedBatch]) -> EncodedBatch:
        codes, biases, factors = zip(*parts, strict=True)
        joined = None if factors[0] is None else np.concatenate(factors)
        return cls(np.vstack(codes), np.concatenate(biases), joined)

    def put(self, rows: np.ndarray, others: EncodedBatch) -> None:
        for mine, theirs in zip(self, others, strict=True):
            if mine is not None:
                mine[rows] = theirs


@stored("packed_codes")
@dataclass(frozen=True)
class PackedCodes:
    codes: np.ndarray
    biases: np.ndarray | None  # None if all are zero.
    factors: np.ndarray | None

    @classmethod
    def fill(
        cls,
        shape: tuple[int, int],
        encode: Callable[[np.ndarray], EncodedBatch],
        cost: float,
        most: int,
        workers: Workers,
    ) -> PackedCodes:
        """Make ``shape`` = (blocks, bytes a code) by encoding ranges of slots.

        ``cost`` and ``most`` are as in `Workers.map`, but count slots.
        """
        codes = aligned_empty((*shape, BLOCK), np.uint8)

        def write(part: slice) -> tuple[np.ndarray, np.ndarray | None]:
            own = encode(np.arange(BLOCK * part.start, BLOCK * part.stop))
            codes[part, :, POSITIONS] = own.codes.reshape(-1, BLOCK, shape[1]).swapaxes(
                1, 2
            )
            return _round_biases(own.biases.reshape(-1, BLOCK)), own.factors

        parts = workers.map(write, shape[0], BLOCK * cost, most=most // BLOCK + 1)
        biases, factors = zip(*parts, strict=True)
        return cls(
            codes,
            np.vstack(biases) if any(part.any() for part in biases) else None,
            None if factors[0] is None else np.concatenate(factors),
        )

    def take(self, slots: np.ndarray) -> EncodedBatch:
        blocks, turns = np.divmod(slots, BLOCK)
        biases = np.zeros(len(slots))
        if self.biases is not None:
            low, step = self.biases.view(np.float32)[blocks, :2].astype(float).T
            biases = low + step * self.biases.view(np.uint16)[blocks, 4 + turns]
        factors = None if self.factors is None else self.factors[slots]
        return EncodedBatch(self.codes[blocks, :, POSITIONS[turns]], biases, factors)


def _round_biases(biases: np.ndarray) -> np.ndarray:
    """Each block's least bias and its step, and then every slot's number of steps.

    Biases become multiples of a power of two, so errors do not add up as rows move from
    block to block. But beside an outlier that would zero them: they keep the least.
    """
    low, high = biases.min(axis=1, keepdims=True), biases.max(axis=1, keepdims=True)
    least_step = np.maximum((high - low) / 65534, abs(low) * 2.0**-23)
    step = np.ldexp(1.0, np.frexp(least_step)[1].clip(-126))
    is_coarse = (biases - low < 64 * step).sum(axis=1, keepdims=True) > BLOCK // 2
    low = np.where(is_coarse, low, (low / step).round() * step)
    n_steps = ((biases - low) / step).round().clip(0).astype(np.uint16)
    header = np.hstack([low, step * (least_step > 0)]).astype(np.float32)
    return np.hstack([header.view(np.uint8), n_steps.view(np.uint8)])
