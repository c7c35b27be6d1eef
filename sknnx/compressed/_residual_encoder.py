"""From rows to what `QuantizedLists` store of them: a code, a bias and maybe a factor.

A row is its list's centre c plus a decoded residual r, and so

    |q - c - r|^2  =  |q - c|^2  -  2 <q, r>  +  (|r|^2 + 2 <c, r>).

The last term is stored with the row, as its bias. One table of ``<q, codeword>`` then
serves all of a query's lists. Where lists have codebooks of their own, or lie so far apart
that rounding would drown the terms' difference, each gets a table of ``q - c`` instead.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from .._core.transforms.normalizer import Normalizer
from .._core.utils.arrays import row_norms, squared_norms
from .._core.versioning import stored
from ..quantization._base import Quantizer
from ..quantization._engine import Codes, Encoder
from ..quantization._normalize import unpadded
from ._lookup_tables import LookupTables
from ._packed_codes import EncodedBatch


def origins_from(normalizer: Normalizer, centers: np.ndarray) -> np.ndarray:
    """Where zero lies, as seen from the centres."""
    return -normalizer.offset * normalizer.scale - unpadded(normalizer, centers)


@stored("residual_encoder")
@dataclass(frozen=True)
class ResidualEncoder:
    """Its functions take some rows and the list of each, sorted by list."""

    normalizer: Normalizer
    quantizers: list[Quantizer]  # One for all lists, or one for each.
    tables: LookupTables
    centers: np.ndarray  # One a list, and then the origin.
    is_product: bool  # Whether scores are inner products; under cosine they may be.
    is_local: bool  # Whether a query needs a table for each list.

    @property
    def cost(self) -> float:
        """Rough nanoseconds to encode a row."""
        return self.quantizers[0]._encoding_cost()

    def batch_encoder(self) -> Callable[[np.ndarray, np.ndarray], EncodedBatch]:
        """A function that encodes on the calling thread. Making it may be costly."""
        shared = self.quantizers[0]._encoder() if len(self.quantizers) == 1 else None

        def encode(X: np.ndarray, labels: np.ndarray) -> EncodedBatch:
            runs = self._encode(X, labels, shared)
            return EncodedBatch.join(
                [self._batch(own, codes, X[run], labels[run]) for own, codes, run in runs]
            )

        return encode

    def errors(self, X: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """The squared distance from each normalized row to its decoded code."""
        decoded = [own._decode(codes) for own, codes, _ in self._encode(X, labels, None)]
        return squared_norms(self._residuals(X, labels) - np.vstack(decoded))

    def _residuals(self, X: np.ndarray, labels: np.ndarray) -> np.ndarray:
        vectors = self.normalizer.rows(X, np.arange(len(X)))
        vectors -= self._centers_of(labels)
        return unpadded(self.normalizer, vectors)

    def _centers_of(self, labels: np.ndarray) -> np.ndarray:
        return self.centers[labels[:1] if labels[0] == labels[-1] else labels]

    def _encode(
        self, X: np.ndarray, labels: np.ndarray, shared: Encoder | None
    ) -> Iterator[tuple[Quantizer, Codes, slice]]:
        """The codes of each run of rows that share a quantizer."""
        owners = labels if len(self.quantizers) > 1 else np.zeros_like(labels)
        for first, last in pairwise([0, *np.flatnonzero(np.diff(owners)) + 1, len(X)]):
            run, quantizer = slice(first, last), self.quantizers[owners[first]]
            origins = self.centers[:1]  # Only codes for inner products read them.
            if quantizer._is_for_products:
                origins = origins_from(self.normalizer, self._centers_of(labels[run]))
            sample = quantizer._in_basis(self._residuals(X[run], labels[run]), origins)
            yield quantizer, (shared or quantizer._encoder())(sample), run

    def _batch(
        self, quantizer: Quantizer, codes: Codes, X: np.ndarray, labels: np.ndarray
    ) -> EncodedBatch:
        biases = np.zeros(len(X))
        if not self.is_product:
            biases += self._biases(quantizer, codes, labels)
            if self.normalizer.metric == "cosine":
                # A zero row sits at the sphere's centre, yet is orthogonal to everything.
                biases += (row_norms(X) == 0) * self.normalizer.scale**2
        factors = None if codes.factors is None else codes.factors.astype(np.float32)
        return EncodedBatch(self._pack(codes.indices), biases, factors)

    def _biases(
        self, quantizer: Quantizer, codes: Codes, labels: np.ndarray
    ) -> np.ndarray | float:
        centers = unpadded(self.normalizer, self._centers_of(labels))
        shares_table = not self.is_local and centers.any()
        if not shares_table and self.tables.squares is not None:
            return 0
        points, biases = quantizer._expand(codes), np.zeros(len(labels))
        if shares_table:
            biases += 2 * np.einsum("ij,ij->i", points, centers)
            biases *= 1 if codes.factors is None else codes.factors
        if self.tables.squares is None:
            biases += squared_norms(points) if codes.squares is None else codes.squares
        return biases

    def _pack(self, indices: np.ndarray) -> np.ndarray:
        """Indices of 4 bits go two to a byte, the earlier in the low half."""
        indices, n_books = indices.astype(np.uint8), indices.shape[1]
        if self.tables.n_words != 16:
            return indices
        packed = np.zeros((len(indices), self.tables.code_bytes), np.uint8)
        packed[:, : -(-n_books // 2)] = indices[:, ::2]
        packed[:, : n_books // 2] |= indices[:, 1::2] << 4
        return packed
