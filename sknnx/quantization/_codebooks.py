"""The one model behind every quantizer: a vector is a sum of codewords, one a codebook.

A codebook's codewords cover a range of coordinates. In a product quantizer the ranges tile
the space, in a scalar one each is a single coordinate, and in an additive one each is
the whole space. So one decoder, one table builder and one scan serve them all.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from .._core.transforms.matmul import multiply
from .._core.utils.threads import Workers
from .._core.versioning import stored
from ._codebook_loops import assign, decode

LEAST_WORDS = 16  # The kernels take codewords by sixteens.


def even_bounds(width: int, n_ranges: int) -> np.ndarray:
    """The borders of ranges whose lengths differ by at most one."""
    return np.arange(n_ranges + 1, dtype=np.int64) * width // n_ranges


@stored("codebooks")
@dataclass(frozen=True)
class Codebooks:
    """Codebook m is ``words[:, bounds[m]:bounds[m + 1]]``, for axes from ``starts[m]``."""

    words: np.ndarray
    starts: np.ndarray
    bounds: np.ndarray
    width: int

    @classmethod
    def product(cls, words: np.ndarray, n_books: int) -> Codebooks:
        width = words.shape[1]
        bounds = even_bounds(width, n_books)
        return cls(np.ascontiguousarray(words, np.float32), bounds[:-1], bounds, width)

    @classmethod
    def additive(cls, books: list[np.ndarray]) -> Codebooks:
        width = books[0].shape[1]
        bounds = np.arange(len(books) + 1, dtype=np.int64) * width
        return cls(np.hstack(books), np.zeros(len(books), np.int64), bounds, width)

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def is_product(self) -> bool:
        return self.words.shape[1] == self.width

    def split(self) -> list[np.ndarray]:
        return [self.words[:, first:last] for first, last in pairwise(self.bounds)]

    def columns(self, n_words: int = LEAST_WORDS) -> np.ndarray:
        """The codewords as columns, repeated up to ``n_words`` if there are fewer."""
        return self.padded(n_words).words.T.copy()

    def spacings(self) -> np.ndarray:
        """As columns: the first codeword, and the step to the next if they are even."""
        first, last = self.words[[0, -1]].astype(float)
        return np.c_[first, (last - first) / (len(self.words) - 1)].astype(np.float32, "C")

    def squares(self, n_words: int = LEAST_WORDS) -> np.ndarray:
        """The squared norms of the padded codewords, one row a codebook."""
        words = self.padded(n_words).words
        return np.add.reduceat(words * words, self.bounds[:-1], axis=1).T.copy()

    def padded(self, n_words: int) -> Codebooks:
        """The same with its codewords repeated. A repeat loses every tie."""
        if len(self.words) >= n_words:
            return self
        words = np.tile(self.words, (n_words // len(self.words), 1))
        return Codebooks(words, self.starts, self.bounds, self.width)

    def decode(self, codes: np.ndarray) -> np.ndarray:
        return decode(self, codes)

    def nearest(self, vectors: np.ndarray, workers: Workers) -> np.ndarray:
        """The nearest codeword of each codebook: the best code, if they are a product."""
        books, halves = self.padded(4), self.squares(4) / 2
        codes = np.empty((len(vectors), len(self)), np.uint16)
        workers.map(
            lambda rows: assign(books, halves, vectors[rows], codes[rows]),
            len(vectors),
            self.words.size / 30 + self.width,
        )
        return codes


@stored("basis")
@dataclass(frozen=True)
class Basis:
    """The linear map from normalized vectors to the codebooks' space; None keeps them.

    Queries go by ``dual``, the transposed inverse, which keeps inner products.
    """

    forward: np.ndarray | None = None
    dual: np.ndarray | None = None
    is_orthogonal: bool = True

    @classmethod
    def of(cls, rotation: np.ndarray | None) -> Basis:
        if rotation is not None:
            rotation = np.ascontiguousarray(rotation, np.float32)
        return cls(rotation, rotation)

    def then(self, other: Basis) -> Basis:
        if self.forward is None or self.dual is None:
            return other
        is_orthogonal = self.is_orthogonal and other.is_orthogonal
        return Basis(other.rows(self.forward), other.queries(self.dual), is_orthogonal)

    def rows(self, vectors: np.ndarray) -> np.ndarray:
        return vectors if self.forward is None else multiply(vectors, self.forward)

    def queries(self, vectors: np.ndarray) -> np.ndarray:
        return vectors if self.dual is None else multiply(vectors, self.dual)

    def restore(self, vectors: np.ndarray) -> np.ndarray:
        return vectors if self.dual is None else multiply(vectors, self.dual.T.copy())
