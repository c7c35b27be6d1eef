"""The side of a quantizer that a user sees, and the hooks that searchers build on."""

from __future__ import annotations

from abc import ABCMeta, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np
import scipy.sparse as sp
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._core.blas import limit_blas
from .._core.frame import FRAME_METRICS, Frame
from .._core.inputs import check_rows
from .._core.lasting import LastingEstimator
from .._core.machine import require_memory
from .._core.metrics import Metric
from .._core.params import (
    ParameterError,
    atomic,
    check_count,
    draw_seed,
    is_auto,
    make_workers,
)
from .._core.threads import Workers
from .._core.vectors import row_norms, squared_norms
from ._codebooks import Basis
from ._loops import sum_tables, tabulate
from ._space import centered_frame, distances_from, query_basis, unpadded
from ._training import Model

CHUNK_ENTRIES = 2**19
_MOST_QUERIES = 2**13


class Sample(NamedTuple):
    """Vectors of a frame, or residuals in one."""

    vectors: np.ndarray
    # Of the whole rows that they stand for, if the quantizer asks for them.
    directions: np.ndarray | None = None
    norms: np.ndarray | None = None


class Codes(NamedTuple):
    """A word of each codebook. Only unbiased estimates need the other two."""

    indices: np.ndarray
    factors: np.ndarray | None = None  # What to multiply a code's look-ups by.
    squares: np.ndarray | None = None  # The squared norm to use for the decoded one's.


Encoder: TypeAlias = Callable[[Sample], Codes]


class Quantizer(
    ClassNamePrefixFeaturesOutMixin, TransformerMixin, LastingEstimator, metaclass=ABCMeta
):
    """A subclass supplies ``_learn``, and ``_encoder`` unless nearest words will do."""

    _most_bits: ClassVar[int] = 8
    _is_for_products: ClassVar[bool] = False
    _is_evenly_spaced: ClassVar[bool] = False  # Along one coordinate, if over 16 words.

    n_bits: int
    max_samples: int | str = "auto"
    random_state: Any = 0
    n_jobs: int | None

    @abstractmethod
    def _learn(
        self,
        sample: Sample,
        queries: np.ndarray | None,
        rng: np.random.Generator,
        workers: Workers,
    ) -> Model:
        """Learn from a shuffled sample, which like the queries is in the basis."""

    def _choose_basis(self, queries: np.ndarray | None, rng: np.random.Generator) -> Basis:
        return Basis() if queries is None else query_basis(queries)

    def _encoder(self) -> Encoder:
        """A function that encodes a sample in the basis, on the calling thread."""
        return lambda sample: Codes(self._books.nearest(sample.vectors, Workers()))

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
        return self._fit_checked(
            X, centered_frame(X, "euclidean", self._workers()), queries
        )

    def transform(self, X: Any) -> np.ndarray:
        """Encode rows.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows.

        Returns
        -------
        codes : ndarray of unsigned integers, with one row for each of X
            The index of a word in each codebook, unless the class says otherwise.
        """
        X = self._check_rows(X)
        encode = self._encoder()

        def solve(rows: slice) -> np.ndarray:
            vectors = unpadded(self._frame, self._frame.queries(X[rows]).vectors)
            return self._pack(encode(self._in_basis(vectors, self._origin)))

        return np.vstack(self._map(solve, len(X), self._encoding_cost()))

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
            vectors[rows] = self._frame.restore(self._decode(self._unpack(codes[rows])))

        self._map(solve, len(codes), self._decoding_cost())
        return vectors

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
        if name not in FRAME_METRICS:
            raise ValueError(
                f"metric must be one of {', '.join(FRAME_METRICS)}; got {metric!r}."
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
    def codebooks_(self) -> list[np.ndarray]:
        check_is_fitted(self)
        books, offset = self._books, self._frame.offset
        if self._basis.forward is not None:
            offset = offset @ self._basis.forward
        words = books.words.astype(float) / self._frame.scale
        words[:, : books.width] += offset
        return replace(books, words=words).split()

    @property
    def components_(self) -> np.ndarray | None:
        check_is_fitted(self)
        return None if self._basis.dual is None else self._basis.dual.T.copy()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = []
        return tags

    def _check_parameters(self) -> None:
        if check_count("n_bits", self.n_bits) > self._most_bits:
            raise ParameterError(
                f"n_bits must be at most {self._most_bits}, got {self.n_bits!r}."
            )
        for name in ("n_codebooks", "beam_width", "max_iter"):
            check_count(name, getattr(self, name, 1))

    def _workers(self) -> Workers:
        return make_workers(self.n_jobs)

    def _sample_size(self) -> int:
        if is_auto(self.max_samples):
            return min(max(256 * self._n_words, 2**13), 2**19)
        return check_count("max_samples", self.max_samples, or_auto=True)

    def _sample_from(
        self, rows: Any, held_out: np.ndarray | None, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw from some rows, or from that many. A searcher calibrates on ``held_out``."""
        n = rows if isinstance(rows, int) else len(rows)
        rows = np.sort(rng.choice(rows, min(self._sample_size(), n), replace=False))
        if held_out is None:
            return rows
        rest = rows[~np.isin(rows, held_out)]
        return rest if len(rest) >= self._n_words else rows

    def _training_rows(
        self, X: np.ndarray, held_out: np.ndarray | None, rng: np.random.Generator
    ) -> np.ndarray:
        return self._sample_from(len(X), held_out, rng)

    def _fit_checked(
        self,
        X: np.ndarray,
        frame: Frame,
        queries: np.ndarray | None,
        held_out: np.ndarray | None = None,
    ) -> Self:
        """Fit on validated rows as a frame sees them: for cosine, as unit vectors."""
        self._check_parameters()
        rng = np.random.default_rng(draw_seed(self.random_state))
        vectors = unpadded(frame, frame.rows(X, self._training_rows(X, held_out, rng)))
        origin = -frame.offset * frame.scale
        return self._fit_framed(vectors, origin, frame, queries, rng)

    def _fit_framed(
        self,
        vectors: np.ndarray,
        origins: np.ndarray,
        frame: Frame,
        queries: np.ndarray | None,
        rng: np.random.Generator,
    ) -> Self:
        """Fit on vectors of a frame; ``origins`` is where zero lies, for all or each."""
        self._frame = replace(frame, metric="euclidean")
        self.n_features_in_, order = vectors.shape[1], rng.permutation(len(vectors))
        if queries is not None:
            queries = queries[:: len(queries) // _MOST_QUERIES + 1].astype(float)
            queries = (queries / (np.abs(queries).max() or 1)).astype(np.float32, "C")
        with limit_blas(1):  # More threads would round differently.
            self._basis = self._choose_basis(queries, rng)
            if queries is not None:
                queries = self._basis.queries(queries)
            origins = origins if origins.ndim == 1 else origins[order]
            sample = self._in_basis(vectors[order], origins)
            self._books, losses, rotation = self._learn(
                sample, queries, rng, self._workers()
            )
        self._basis = self._basis.then(Basis.of(rotation))
        self.n_codebooks_ = len(self._books)
        if losses:
            self.loss_curve_ = np.array(losses) / frame.scale**2
            self.n_iter_ = max(len(losses) - 1, 1)
        return self

    @property
    def _n_words(self) -> int:
        return 1 << int(self.n_bits)

    @property
    def _n_features_out(self) -> int:
        return len(self._books)

    @property
    def _origin(self) -> np.ndarray:
        return -self._frame.offset * self._frame.scale

    def _in_basis(self, vectors: np.ndarray, origins: np.ndarray) -> Sample:
        return Sample(self._basis.rows(vectors))

    @property
    def _is_separable(self) -> bool:
        """Whether a decoded vector's squared norm is the sum of its words'."""
        return self._books.is_product and self._basis.is_orthogonal

    def _encoding_cost(self) -> float:
        """Rough nanoseconds to encode a row."""
        return self._books.words.size / 20 + self._decoding_cost()

    def _decoding_cost(self) -> float:
        d = self.n_features_in_
        return self._books.words.shape[1] + (self._basis.dual is not None) * d * d / 30

    def _map(self, task: Callable[[slice], Any], n: int, cost: float) -> list[Any]:
        most = CHUNK_ENTRIES // self.n_features_in_ + 1
        return self._workers().map(task, n, cost, most=most)

    def _pack(self, codes: Codes) -> np.ndarray:
        return codes.indices.astype(np.min_scalar_type(len(self._books.words) - 1))

    def _unpack(self, codes: np.ndarray) -> Codes:
        return Codes(np.ascontiguousarray(codes, np.uint16))

    def _expand(self, codes: Codes) -> np.ndarray:
        """The sums of the codes' words, in the frame."""
        return self._basis.restore(self._books.decode(codes.indices))

    def _decode(self, codes: Codes) -> np.ndarray:
        return self._expand(codes)

    def _norms(self, codes: np.ndarray) -> np.ndarray:
        def measure(rows: slice) -> np.ndarray:
            return row_norms(self.inverse_transform(codes[rows]))

        return np.concatenate(self._map(measure, len(codes), self._decoding_cost()))

    def _estimate(self, Q: np.ndarray, packed: np.ndarray, metric: str) -> np.ndarray:
        frame, books = replace(self._frame, metric=metric), self._books
        framed, is_product = frame.queries(Q), metric == "inner_product"
        own = books.squares() if self._is_separable and not is_product else None
        columns, gain = books.columns(), -1 if is_product else -2
        queries = self._basis.queries(unpadded(frame, framed.vectors))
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
            scores += squared_norms(framed.vectors)[:, None]
        return distances_from(scores, frame, Q, framed, metric)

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
