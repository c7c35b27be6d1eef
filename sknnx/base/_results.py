"""Reshaping found neighbours: without self, or as a sparse graph."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._core.ranking.radius import RadiusNeighbors
from .._core.utils.arrays import Matrix, Neighbors, csr_class, row_norms


def drop_self(found: Neighbors, rows: np.ndarray) -> Neighbors:
    """Remove each query's own row, or else the farthest, from k + 1 neighbours."""
    distances, indices = found
    keep = indices != rows[:, None]
    keep[keep.all(axis=1), -1] = False
    return distances[keep].reshape(len(rows), -1), indices[keep].reshape(len(rows), -1)


def put_self_first(found: Neighbors) -> Neighbors:
    """Make each row its own first neighbour, even among its copies."""
    rows = np.arange(len(found[0]))
    distances, indices = drop_self(found, rows)
    return np.c_[np.zeros(len(rows)), distances], np.c_[rows, indices]


def neighbors_graph(
    Q: Matrix,
    found: Neighbors | RadiusNeighbors,
    mode: str,
    n_rows: int,
    largest_norm: float | None,
) -> Any:
    """Results as a graph. The rows' largest norm makes inner products non-negative."""
    if isinstance(found, RadiusNeighbors):
        lengths, values, indices = found.lengths, found.distances, found.indices
    else:
        lengths = np.full(len(found[1]), found[1].shape[1])
        values, indices = found[0].ravel(), found[1].ravel()
    if mode == "connectivity":
        values = np.ones_like(values)
    elif largest_norm is not None:
        values = np.maximum(values + np.repeat(row_norms(Q) * largest_norm, lengths), 0)
    dtype = np.float32 if Q.dtype == np.float32 else np.float64
    return to_graph(values, indices, lengths, n_rows, dtype)


def to_graph(
    values: np.ndarray, indices: np.ndarray, lengths: np.ndarray, n_rows: int, dtype: Any
) -> Any:
    """CSR with its rows in the given order and its zeros stored."""
    largest, limits = values.max(initial=0), np.finfo(dtype)
    if largest > float(limits.max) or 0 < largest < float(limits.tiny):
        raise ValueError(
            f"Distances of about {largest:.3g} do not fit a {np.dtype(dtype)} graph. "
            "Rescale the data, or pass it as float64."
        )
    index_type = sp.get_index_dtype(maxval=max(len(indices), n_rows))
    starts = np.concatenate([[0], lengths.cumsum()]).astype(index_type)
    return csr_class()(
        (values.astype(dtype, copy=False), indices.astype(index_type), starts),
        shape=(len(lengths), n_rows),
    )
