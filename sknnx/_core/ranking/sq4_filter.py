"""A 4-bit scalar quantizer (SQ4) that discards far candidates before re-ranking.

Scattered rows are costly to fetch, and a code is an eighth of a float32 row. Each feature
is moved by its own random dither before it is rounded, so the errors are uniform and
independent whatever the data, and a score's error has a known deviation. Where codes are
too coarse to tell rows apart, nothing is discarded.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ..transforms.normalizer import DOT_PRODUCT_METRICS, Normalizer
from ..utils.arrays import Matrix
from ..utils.memory import aligned_empty
from ..utils.threads import Workers
from ..versioning import stored
from .sq4_codes import encode_rows

_MIN_FEATURES = 48  # A shorter row is about as quick to fetch as its code.


@stored("sq4_filter")
@dataclass(frozen=True)
class SQ4Filter:
    normalizer: Normalizer
    levels: np.ndarray  # Each feature's zero point, dither included: 7 to 8.
    codes: np.ndarray  # Of w words a row; word j holds features j, w + j, 2 w + j, 3 w + j.
    terms: np.ndarray  # Columns: step, bias.

    @classmethod
    def build(
        cls, X: Matrix, metric: str, rng: np.random.Generator, workers: Workers
    ) -> SQ4Filter | None:
        """The codes of X, if they can be made and would save time."""
        is_supported = metric in DOT_PRODUCT_METRICS and not sp.issparse(X)
        if not is_supported or X.shape[1] < _MIN_FEATURES:
            return None
        n_words = -(-X.shape[1] // 32) * 8
        empty = cls(
            Normalizer.fit(X, metric, workers),
            7 + rng.random(4 * n_words, np.float32),
            np.empty((0, n_words), np.uint16),
            np.empty((0, 2), np.float32),
        )
        return empty.updated(np.empty(0, bool), X, workers)

    def updated(self, kept: np.ndarray, new: np.ndarray, workers: Workers) -> SQ4Filter:
        """The codes of the kept rows, followed by those of new ones."""
        rows = np.flatnonzero(kept)
        codes = aligned_empty((len(rows) + len(new), self.codes.shape[1]), np.uint16)
        terms = np.empty((len(codes), 2), np.float32)
        for old, out in ((self.codes, codes), (self.terms, terms)):
            old.take(rows, axis=0, out=out[: len(rows)], mode="clip")

        def encode(part: slice) -> None:
            encode_rows(self, new[part], codes[len(rows) :][part], terms[len(rows) :][part])

        workers.map(encode, len(new), 2 * len(self.levels))
        return replace(self, codes=codes, terms=terms)
