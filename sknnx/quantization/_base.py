"""The base of all quantizers: fit, encode, decode, and estimate distances to codes."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._core.distances.metrics import Metric
from .._core.transforms.normalizer import DOT_PRODUCT_METRICS
from .._core.utils.arrays import row_norms, squared_norms
from .._core.utils.atomic import atomic, on_snapshot
from .._core.utils.input_checks import check_rows
from .._core.utils.resources import require_memory
from ._codebook_loops import sum_tables, tabulate
from ._engine import QuantizerEngine
from ._normalize import centered_normalizer, distances_from, unpadded


class Quantizer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, QuantizerEngine):
    """Validates rows and codes, and estimates distances from look-up tables."""

    @atomic
    def fit(self, X: Any, y: Any = None, *, queries: Any = None) -> Self:
        """Learn the codebooks from a sample of the rows of X.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Dense rows. Of a memory map, no more than the sample is copied.
        y : None
            Ignored.
        queries : array-like of shape (n_queries, n_features), default=None
            Typical queries. With them, codes minimise the error of inner products with
            such queries rather than that of the vectors. `ScalarQuantizer` and
            `RaBitQuantizer` have no use for them.

        Returns
        -------
        self : object
            The fitted quantizer.
        """
        X = self._check_rows(X, reset=True)
        if queries is not None:
            queries = self._check_rows(queries)
        normalizer = centered_normalizer(X, "euclidean", self._workers())
        return self._fit_checked(X, normalizer, queries)

    @on_snapshot
    def transform(self, X: Any) -> np.ndarray:
        """Encode rows.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows.

        Returns
        -------
        codes : ndarray of unsigned integers, with one row for each of X
            The index of a codeword in each codebook, unless the class says otherwise.
        """
        X = self._check_rows(X)
        encode = self._encoder()

        def solve(rows: slice) -> np.ndarray:
            vectors = unpadded(self._normalizer, self._normalizer.queries(X[rows]).vectors)
            return self._pack(encode(self._in_basis(vectors, self._origin)))

        return np.vstack(self._map(solve, len(X), self._encoding_cost()))

    @on_snapshot
    def inverse_transform(self, X: Any) -> np.ndarray:
        """Decode codes.

        Parameters
        ----------
        X : array-like of integers, with one row a code
            Codes from `transform`.

        Returns
        -------
        vectors : float64 ndarray of shape (n_codes, n_features)
            The vectors that they stand for.
        """
        codes = self._check_codes(X)
        vectors = np.empty((len(codes), self.n_features_in_))

        def solve(rows: slice) -> None:
            normalized = self._decode(self._unpack(codes[rows]))
            vectors[rows] = self._normalizer.restore(normalized)

        self._map(solve, len(codes), self._decoding_cost())
        return vectors

    @on_snapshot
    def estimate_distances(
        self, Q: Any, codes: Any, metric: str = "euclidean"
    ) -> np.ndarray:
        """Estimate distances from queries to encoded rows, by look-up tables.

        Parameters
        ----------
        Q : array-like of shape (n_queries, n_features)
            The queries.
        codes : array-like of integers, with one row a code
            Codes from `transform`.
        metric : {"euclidean", "sqeuclidean", "cosine", "inner_product"}
            "inner_product" is ``-<q, u>``.

        Returns
        -------
        distances : float64 ndarray of shape (n_queries, n_codes)
            Those to the decoded vectors, unless the class says otherwise.
        """
        Q, codes = self._check_rows(Q), self._check_codes(codes)
        name = Metric.resolve(metric, 2, None).name
        if name not in DOT_PRODUCT_METRICS:
            raise ValueError(
                f"metric must be one of {', '.join(DOT_PRODUCT_METRICS)}; got {metric!r}."
            )
        require_memory(
            8 * len(Q) * len(codes),
            f"The distances from {len(Q):,} queries to {len(codes):,} codes",
            "Pass fewer at a time, or use CompressedSearcher.",
        )
        if name != "cosine":
            return self._estimate(Q, codes, name)
        products = self._estimate(Q, codes, "inner_product")
        for norms in (row_norms(Q)[:, None], self._norms(codes)):
            products /= np.where(norms > 0, norms, np.inf)
        return np.clip(1 + products, 0, 2)

    @property
    @on_snapshot
    def codebooks_(self) -> list[np.ndarray]:
        check_is_fitted(self)
        books, offset = self._books, self._normalizer.offset
        if self._basis.forward is not None:
            offset = offset @ self._basis.forward
        words = books.words.astype(float) / self._normalizer.scale
        words[:, : books.width] += offset
        return replace(books, words=words).split()

    @property
    @on_snapshot
    def components_(self) -> np.ndarray | None:
        check_is_fitted(self)
        return None if self._basis.dual is None else self._basis.dual.T.copy()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = []
        return tags

    def _norms(self, codes: np.ndarray) -> np.ndarray:
        def measure(rows: slice) -> np.ndarray:
            return row_norms(self.inverse_transform(codes[rows]))

        return np.concatenate(self._map(measure, len(codes), self._decoding_cost()))

    def _estimate(self, Q: np.ndarray, packed: np.ndarray, metric: str) -> np.ndarray:
        normalizer, books = replace(self._normalizer, metric=metric), self._books
        normalized, is_product = normalizer.queries(Q), metric == "inner_product"
        own = books.squares() if self._is_separable and not is_product else None
        columns, gain = books.columns(), -1 if is_product else -2
        queries = self._basis.queries(unpadded(normalizer, normalized.vectors))
        scores, step = np.empty((len(Q), len(packed))), 2**18 // columns.size + 16

        def solve(rows: slice) -> None:
            codes, block = self._unpack(packed[rows]), scores[:, rows]
            for first in range(0, len(Q), step):
                tables = tabulate(books, columns, queries[first : first + step], gain, own)
                sum_tables(tables, codes.indices, block[first : first + step])
            if codes.factors is not None:
                block *= codes.factors
            if codes.squares is not None and not is_product:
                block += codes.squares
            elif own is None and not is_product:
                block += squared_norms(self._expand(codes))

        self._map(solve, len(packed), len(Q) * len(books) + self._decoding_cost())
        if not is_product:
            scores += squared_norms(normalized.vectors)[:, None]
        return distances_from(scores, normalizer, Q, normalized, metric)

    def _check_rows(self, X: Any, reset: bool = False) -> np.ndarray:
        if not reset and "n_features_in_" not in vars(self):
            check_is_fitted(self)
        if sp.issparse(X):
            raise ValueError(
                f"{type(self).__name__} takes dense data, but X is sparse. Use a sketch, "
                "or pass X.toarray()."
            )
        return check_rows(self, X, reset=reset, workers=self._workers())

    def _code_limit(self) -> int:
        return len(self._books.words)

    def _check_codes(self, codes: Any) -> np.ndarray:
        check_is_fitted(self)
        codes, width, limit = np.asarray(codes), self._n_features_out, self._code_limit()
        if codes.ndim != 2 or codes.shape[1] != width or not len(codes):
            raise ValueError(
                f"Expected codes of shape (n_codes, {width}) with at least one row, got "
                f"{codes.shape}. Pass what this quantizer's transform returned."
            )
        kind = codes.dtype.kind
        if kind not in "iuf" or (kind == "f" and (codes != np.floor(codes)).any()):
            raise ValueError(
                f"Codes must be whole numbers, but these {codes.dtype} values are not. "
                "Pass what this quantizer's transform returned."
            )
        if codes.min() < 0 or codes.max() >= limit:
            raise ValueError(
                f"Codes must be in the range 0 to {limit - 1}, but these run from "
                f"{codes.min()} to {codes.max()}. Were they made by another quantizer?"
            )
        return codes
