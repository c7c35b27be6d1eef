"""Reshaping found neighbours: without self, within a radius, as a sparse graph."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._core.utils.arrays import Matrix, Neighbors, csr_class, row_norms
from .._core.utils.resources import require_memory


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


def within_radius(
    search: Callable[[np.ndarray, int], Neighbors],
    n_queries: int,
    n_rows: int,
    radius: float,
    own: np.ndarray | None,
) -> Neighbors:
    """Ask ``search(queries, k)`` for ever more neighbours, until one is too far.

    ``own`` is the index that each query is to leave out.
    """
    if not n_rows:
        raise ValueError("Every row has been removed. Add some with partial_fit.")
    distances, indices = np.empty(n_queries, object), np.empty(n_queries, object)
    pending, k, n_found = np.arange(n_queries), 32, 0
    while len(pending):
        k, unfinished = min(k, n_rows), []
        for queries in np.array_split(
            pending, min(len(pending) * k // 2**22 + 1, len(pending))
        ):
            found, rows = search(queries, k)
            inside = (found <= radius) & (rows >= 0)
            is_cut = inside[:, -1] & (k < n_rows)
            unfinished.append(queries[is_cut])
            if own is not None:
                inside &= rows != own[queries, None]
            for i in np.flatnonzero(~is_cut):
                query, keep = queries[i], inside[i]
                distances[query], indices[query] = found[i, keep], rows[i, keep]
            n_found += int(inside[~is_cut].sum())
        pending = np.concatenate(unfinished)
        require_memory(
            16 * (n_found + len(pending) * k),
            f"The neighbours within radius {radius}",
            "Lower the radius, or pass fewer queries.",
        )
        k *= 8
    return distances, indices


def neighbors_graph(
    Q: Matrix, found: Neighbors, mode: str, n_rows: int, largest_norm: float | None
) -> Any:
    """Results as a graph. The rows' largest norm makes inner products non-negative."""
    if found[1].ndim == 2:
        lengths = np.full(len(found[1]), found[1].shape[1])
        values, indices = found[0].ravel(), found[1].ravel()
    else:
        lengths = np.array([len(row) for row in found[1]])
        values, indices = np.concatenate(found[0]), np.concatenate(found[1])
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
