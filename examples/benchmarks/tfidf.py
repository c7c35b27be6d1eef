"""The sparse collection: TF-IDF rows of the dictionary texts, and how to mark answers."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import datasets
import numpy as np
import scipy.sparse as sp
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.preprocessing import normalize


def load() -> tuple[Any, Any]:
    """Rows and held-out queries, of unit length."""
    paths = [datasets.CACHE / f"tfidf.{part}.npz" for part in ("train", "test")]
    if not all(path.exists() for path in paths):
        vectorizer = TfidfVectorizer(sublinear_tf=True, min_df=2, dtype=np.float32)
        weights = vectorizer.fit_transform(datasets.read_definitions())
        has_words = np.flatnonzero(np.diff(weights.indptr))
        datasets.CACHE.mkdir(parents=True, exist_ok=True)
        for path, rows in zip(paths, datasets.split(has_words), strict=True):
            sp.save_npz(path, weights[rows])
    X, Q = (sp.csr_matrix(sp.load_npz(path)).sorted_indices() for path in paths)
    return X, Q


def paragraphs(X: Any, Q: Any, n_texts: int = 10) -> Any:
    """Long queries: the words of several texts together, weighted as the rows are."""
    n = Q.shape[0] // n_texts
    joined = sp.kron(sp.eye(n), np.ones((1, n_texts)), "csr") @ (Q[: n * n_texts] > 0)
    rarity = 1 + np.log((1 + X.shape[0]) / (1 + X.getnnz(axis=0)))
    joined.data = (1 + np.log(joined.data)) * rarity[joined.indices]
    return normalize(sp.csr_matrix(joined, dtype=np.float32)).sorted_indices()


def products_with(X: Any, Q: Any, indices: np.ndarray) -> np.ndarray:
    """Each query's product with the rows listed for it, by SciPy in float64."""
    queries = Q[np.repeat(np.arange(Q.shape[0]), indices.shape[1])].astype(float)
    products = X[indices.ravel()].astype(float).multiply(queries).sum(axis=1)
    return np.asarray(products).reshape(indices.shape)


def recall(X: Any, Q: Any, indices: np.ndarray, truth: np.ndarray) -> float:
    """The share of results as good as the last true one, up to float32's rounding."""
    kth = products_with(X, Q, truth).min(axis=1, keepdims=True)
    products = np.where(indices >= 0, products_with(X, Q, indices), 0)
    return float(np.mean(products >= kth - 1e-6))


def n_bytes(matrix: Any) -> int:
    if sp.issparse(matrix):
        return matrix.data.nbytes + matrix.indices.nbytes + matrix.indptr.nbytes
    return matrix.nbytes


def timed(call: Callable[..., Any], *args: Any, rounds: int = 1) -> tuple[float, Any]:
    """The least seconds of some calls, and the result."""
    seconds = []
    for _ in range(rounds):
        start = time.perf_counter()
        result = call(*args)
        seconds.append(time.perf_counter() - start)
    return min(seconds), result
