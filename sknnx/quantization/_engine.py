"""The steps of fitting and encoding, which quantizers override and searchers call."""

from abc import ABCMeta, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np

from .._core.transforms.normalizer import Normalizer
from .._core.utils.blas import limit_blas
from .._core.utils.param_checks import (
    ParameterError,
    check_count,
    draw_seed,
    is_auto,
    make_workers,
)
from .._core.utils.threads import Workers
from .._core.versioning import VersionedEstimator
from ._codebooks import Basis
from ._normalize import query_basis, unpadded
from ._training import Model

CHUNK_ENTRIES = 2**19
_MOST_QUERIES = 2**13


class Sample(NamedTuple):
    """Normalized vectors, or their residuals."""

    vectors: np.ndarray
    # Of the whole rows that they stand for, if the quantizer asks for them.
    directions: np.ndarray | None = None
    norms: np.ndarray | None = None


class Codes(NamedTuple):
    """A codeword of each codebook. Only unbiased estimates need the other two."""

    indices: np.ndarray
    factors: np.ndarray | None = None  # What to multiply a code's look-ups by.
    squares: np.ndarray | None = None  # The squared norm to use for the decoded one's.


Encoder: TypeAlias = Callable[[Sample], Codes]


class QuantizerEngine(VersionedEstimator, metaclass=ABCMeta):
    """A subclass supplies ``_learn``, and ``_encoder`` if nearest codewords will not do."""

    _most_bits: ClassVar[int] = 8
    _is_for_products: ClassVar[bool] = False
    _is_evenly_spaced: ClassVar[bool] = False  # On one axis, if over 16 codewords.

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
        normalizer: Normalizer,
        queries: np.ndarray | None,
        held_out: np.ndarray | None = None,
    ) -> Self:
        """Fit on validated rows once normalized: for cosine, as unit vectors."""
        self._check_parameters()
        rng = np.random.default_rng(draw_seed(self.random_state))
        rows = self._training_rows(X, held_out, rng)
        vectors = unpadded(normalizer, normalizer.rows(X, rows))
        origin = -normalizer.offset * normalizer.scale
        return self._fit_normalized(vectors, origin, normalizer, queries, rng)

    def _fit_normalized(
        self,
        vectors: np.ndarray,
        origins: np.ndarray,
        normalizer: Normalizer,
        queries: np.ndarray | None,
        rng: np.random.Generator,
    ) -> Self:
        """Fit on normalized vectors; ``origins`` is where zero lies, for all or each."""
        self._normalizer = replace(normalizer, metric="euclidean")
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
            model = self._learn(sample, queries, rng, self._workers())
        self._books, losses, rotation = model
        self._basis = self._basis.then(Basis.of(rotation))
        self.n_codebooks_ = len(self._books)
        if losses:
            self.loss_curve_ = np.array(losses) / normalizer.scale**2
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
        return -self._normalizer.offset * self._normalizer.scale

    def _in_basis(self, vectors: np.ndarray, origins: np.ndarray) -> Sample:
        return Sample(self._basis.rows(vectors))

    @property
    def _is_separable(self) -> bool:
        """Whether a decoded vector's squared norm is the sum of its codewords'."""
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
        """The sums of the codes' codewords, as normalized vectors."""
        return self._basis.restore(self._books.decode(codes.indices))

    def _decode(self, codes: Codes) -> np.ndarray:
        return self._expand(codes)
