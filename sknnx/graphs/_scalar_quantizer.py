"""The scalar quantizer of a graph's codes: one step, and an origin for each feature."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._core.versioning import stored


@stored("uniform_quantizer")
@dataclass(frozen=True)
class UniformQuantizer:
    """It rounds ``(x - origin) * scale``; kernels/node_distance.h has the layout."""

    origin: np.ndarray
    scale: float
    n_bits: int  # 4, 8, or 0 for no codes.

    @classmethod
    def fit(cls, sample: np.ndarray, n_bits: int, may_clip: bool) -> UniformQuantizer:
        """The one by which most rows lose least, to rounding and clipping together."""
        ordered, trim = np.sort(sample, axis=0), len(sample) // 200 if may_clip else 0
        low, high = ordered[trim], ordered[-1 - trim]
        middle, extent = (low + high) / 2, float((high - low).max()) or 1.0
        if n_bits != 4:
            return cls(middle - 0.625 * extent, 127 / (1.25 * extent), n_bits)
        rows = sample[:: sample.size // 2**16 + 1]
        mean = sample.clip(low, high).mean(axis=0)

        def spanning(span: float) -> UniformQuantizer:
            # As near to centred as it can be without wasting codes on no value.
            origin = np.maximum(np.minimum(mean - span / 2, high - span), low)
            return cls(origin, 120 / span, n_bits)

        def loss(quantizer: UniformQuantizer) -> float:
            steps = (rows - quantizer.origin) * (quantizer.scale / 8)
            errors = np.square(steps - steps.round().clip(0, 15)).sum(axis=1)
            usual = np.sort(errors)[: len(rows) - len(rows) // 50]
            return float(usual.sum() / quantizer.scale**2)

        return min(map(spanning, extent * 0.9 ** np.arange(8 if may_clip else 1)), key=loss)

    @property
    def code_size(self) -> int:
        return -(-len(self.origin) * self.n_bits // 256) * 32
