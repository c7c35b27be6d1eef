"""Recall against an oracle that uses NumPy alone, so that no contestant marks itself."""

from __future__ import annotations

import numpy as np


def unit(X: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(X, axis=-1, keepdims=True)
    return X / np.where(norms > 0, norms, 1)


def distances_to(
    X: np.ndarray, Q: np.ndarray, indices: np.ndarray, metric: str
) -> np.ndarray:
    """Distances in float64 from each query to the rows listed for it."""
    out = np.empty(indices.shape)
    for i, query in enumerate(Q.astype(float)):
        rows = X[indices[i]].astype(float)
        if metric == "euclidean":
            out[i] = np.linalg.norm(rows - query, axis=1)
        else:
            out[i] = -((unit(rows) if metric == "cosine" else rows) * query).sum(axis=1)
    return out


def kth_distances(X: np.ndarray, Q: np.ndarray, k: int, metric: str) -> np.ndarray:
    """Each query's distance to its k-th neighbour, from a generous GEMM shortlist."""
    rows = unit(X) if metric == "cosine" else X
    half_norms = np.einsum("ij,ij->i", X, X) / 2 if metric == "euclidean" else 0
    size = min(k + 50, len(X))
    stride, shortlist = len(X) // (1000 * size) + 1, []
    for batch in np.array_split(Q, -(-len(Q) // 100)):
        for products in batch @ rows.T:
            scores = half_norms - products
            near = np.flatnonzero(
                scores <= np.partition(scores[::stride], size - 1)[size - 1]
            )
            shortlist.append(near[np.argpartition(scores[near], size - 1)[:size]])
    return np.sort(distances_to(X, Q, np.vstack(shortlist), metric))[:, k - 1]


def recall(
    X: np.ndarray, Q: np.ndarray, indices: np.ndarray, kth: np.ndarray, metric: str
) -> float:
    """The share of distinct, valid results that are no farther than the k-th."""
    indices = np.sort(indices.astype(np.int64))
    valid = (indices >= 0) & (indices < len(X))
    valid[:, 1:] &= indices[:, 1:] != indices[:, :-1]
    found = distances_to(X, Q, np.where(valid, indices, 0), metric)
    return float(np.mean(valid & (found <= (kth + 1e-9 * abs(kth))[:, None])))
