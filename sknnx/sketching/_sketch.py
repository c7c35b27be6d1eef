"""The base of all sketches: validation, threads, and distances from estimated products."""

from abc import ABCMeta, abstractmethod
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from sklearn import get_config
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from .._core.distances.metrics import Metric
from .._core.distances.postings import as_csr
from .._core.transforms.normalizer import DOT_PRODUCT_METRICS
from .._core.utils.arrays import Matrix, csr_class, largest_value, row_norms
from .._core.utils.atomic import atomic, on_snapshot
from .._core.utils.input_checks import check_rows
from .._core.utils.param_checks import check_choice, draw_seed, make_workers
from .._core.utils.resources import require_memory
from .._core.utils.threads import Workers
from .._core.versioning import VersionedEstimator

_BLOCK_ENTRIES = 2**20


def _offers_names(sketch: Any) -> bool:
    """Whether to name the codes' columns.

    A global ``transform_output`` puts whatever has names in a data frame, or raises if it
    is sparse. So under that setting sparse codes have no names, and stay as they are.
    """
    is_sparse = "n_components_" in vars(sketch) and sketch._layout()[0]
    return not is_sparse or get_config()["transform_output"] == "default"


class Sketch(
    ClassNamePrefixFeaturesOutMixin, TransformerMixin, VersionedEstimator, metaclass=ABCMeta
):
    """A subclass makes codes of rows, and estimates inner products from them."""

    random_state: Any
    n_jobs: int | None
    n_components_: int

    @abstractmethod
    def _fit(self, X: Matrix) -> None:
        """Check the parameters, and choose those that depend on the data's form."""

    @abstractmethod
    def _encode(self, X: Matrix) -> Matrix:
        """The codes of a few validated rows."""

    @abstractmethod
    def _layout(self) -> tuple[bool, int, Any]:
        """Whether codes are sparse, their width, and the type of their values."""

    @abstractmethod
    def _products(self, Q: Matrix, codes: Matrix) -> tuple[np.ndarray, np.ndarray]:
        """The estimated product of each query with each row, and the rows' norms."""

    @atomic
    def fit(self, X: Any, y: Any = None) -> Self:
        """Draw the sketch's randomness. Only the form and the scale of X matter.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            Rows like those to be sketched.
        y : None
            Ignored.

        Returns
        -------
        self : object
            The fitted sketch.
        """
        workers = make_workers(self.n_jobs)
        X = check_rows(self, X, reset=True, workers=workers)
        self._seed = draw_seed(self.random_state)
        # Codes hold float32, so data far from 1 is held in units of a power of two.
        exponent = int(np.frexp(largest_value(X, workers))[1])
        self._unit = 2.0**exponent if abs(exponent) > 32 else 1.0
        self._fit(X)
        return self

    @on_snapshot
    def transform(self, X: Any) -> Any:
        """Sketch each row. A code does not depend on the other rows.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The rows.

        Returns
        -------
        codes : ndarray or CSR matrix with n_samples rows
            They can be sliced by rows and stacked.
        """
        X, workers = self._check_rows(X)
        n, (is_sparse, width, _) = X.shape[0], self._layout()
        require_memory(
            0 if is_sparse else 8 * n * width,
            f"{n:,} sketches of width {width:,}",
            "Lower n_components.",
        )
        length = X.size / n + 1
        most = int(_BLOCK_ENTRIES / (length + self.n_components_)) + 1
        cost = self._entry_cost() * length + self.n_components_
        parts = workers.map(lambda rows: self._encode(X[rows]), n, cost, most=most)
        return csr_class()(sp.vstack(parts, "csr")) if is_sparse else np.vstack(parts)

    @on_snapshot
    def estimate_distances(
        self, Q: Any, codes: Any, metric: str = "euclidean"
    ) -> np.ndarray:
        """Estimate the distances from queries to sketched rows.

        Parameters
        ----------
        Q : array-like or sparse matrix of shape (n_queries, n_features)
            The queries, not sketched.
        codes : ndarray or CSR matrix with n_codes rows
            What `transform` gave.
        metric : {"euclidean", "sqeuclidean", "cosine", "inner_product"}, \
default="euclidean"
            "inner_product" is ``-<q, u>``.

        Returns
        -------
        distances : float64 ndarray of shape (n_queries, n_codes)
            Where a product is overestimated, a squared or cosine distance may be
            negative: clipping it would bias it, and lose the rows' order.
        """
        Q, workers = self._check_rows(Q)
        metric = Metric.resolve(metric, 2, None).name
        check_choice("metric", metric, DOT_PRODUCT_METRICS)
        codes = self._check_codes(codes)
        shape = (Q.shape[0], codes.shape[0])
        require_memory(
            8 * shape[0] * shape[1],
            f"{shape[0]:,} by {shape[1]:,} distances",
            "Pass fewer queries or codes at a time.",
        )
        distances, n_queries = np.empty(shape), min(shape[0], 1024)
        for first in range(0, shape[0], n_queries):
            queries = slice(first, first + n_queries)
            self._fill(distances[queries], Q[queries], codes, metric, workers)
        return distances

    @available_if(_offers_names)
    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Name the columns of the codes, by the class's name and their position.

        Parameters
        ----------
        input_features : array-like of str, default=None
            Only checked against the names seen in `fit`.

        Returns
        -------
        names : ndarray of str objects
            One for each column of what `transform` gives.
        """
        return super().get_feature_names_out(input_features)

    def _fill(
        self, out: np.ndarray, Q: Matrix, codes: Matrix, metric: str, workers: Workers
    ) -> None:
        queries = self._prepare(Q)

        def estimate(part: slice) -> None:
            block = self._distances(queries, codes[part], metric.replace("sq", ""))
            out[:, part] = np.sqrt(np.maximum(block, 0)) if metric == "euclidean" else block

        most = _BLOCK_ENTRIES // (len(out) + self.n_components_) + 1
        workers.map(estimate, out.shape[1], 10 * len(out) + Q.size, most=most)

    def _prepare(self, Q: Matrix) -> Matrix:
        """Queries in the form that `_products` takes."""
        return as_csr(Q)

    def _distances(self, Q: Matrix, codes: Matrix, metric: str) -> np.ndarray:
        return _from_products(*self._products(Q, codes), row_norms(Q), metric)

    def _entry_cost(self) -> float:
        """Rough nanoseconds to sketch one entry of a row."""
        return 50

    def _to_units(self, values: np.ndarray) -> np.ndarray:
        values = values / self._unit
        if np.abs(values).max(initial=0) > 1e38:
            raise ValueError(
                "X is too large for float32 codes at the scale that was fitted. Rescale "
                "it, or fit on rows of its magnitude."
            )
        return values

    def _check_rows(self, X: Any) -> tuple[Matrix, Workers]:
        check_is_fitted(self, "n_components_")
        workers = make_workers(self.n_jobs)
        return check_rows(self, X, reset=False, workers=workers), workers

    def _check_codes(self, codes: Any) -> Matrix:
        is_sparse, width, kind = self._layout()
        # A data frame lies by columns, and sums over those would round differently.
        codes = sp.csr_array(codes) if sp.issparse(codes) else np.asarray(codes, order="C")
        if (
            sp.issparse(codes) != is_sparse
            or codes.shape[1:] != (width,)
            or not np.issubdtype(codes.dtype, kind)
        ):
            raise ValueError(
                f"codes must be what this sketch's transform gives: a "
                f"{'CSR matrix' if is_sparse else '2-D array'} of {width:,} "
                f"{kind.__name__} columns. Got {codes.dtype} of shape {codes.shape}."
            )
        return codes

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = []
        return tags


def _from_products(
    products: np.ndarray, norms: np.ndarray, query_norms: np.ndarray, metric: str
) -> np.ndarray:
    """Turn products into distances, in place. Euclidean ones are left squared."""
    if metric == "inner_product":
        return np.subtract(0, products, out=products)
    if metric == "cosine":
        products /= np.where(query_norms > 0, query_norms, np.inf)[:, None]
        products /= np.where(norms > 0, norms, np.inf)
        return np.subtract(1, products, out=products)
    products *= -2
    products += norms**2
    products += query_norms[:, None] ** 2
    return products
