"""Between lists of edges and SciPy's sparse graphs."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp
from sklearn.utils import check_array

from .._core.distances.metrics import COMPILED_METRICS, Metric
from .._core.utils.arrays import csr_class
from .._core.utils.input_checks import LARGEST
from .._legacy import NeighborsSearcher
from ..base._results import to_graph

Searcher = TypeVar("Searcher", bound=NeighborsSearcher)


def check_points(X: Any) -> np.ndarray:
    points = check_array(X, dtype=np.float64, order="C", input_name="X")
    if np.abs(points).max() > LARGEST:
        raise ValueError(
            f"X is too large for its distances: rescale it to under {LARGEST:g}."
        )
    return points


def check_metric(metric: Any, p: float) -> Metric:
    resolved = Metric.resolve(metric, p, None)
    if not resolved.is_compiled:
        raise ValueError(
            f"metric must be one of {', '.join(COMPILED_METRICS)}; got {metric!r}."
        )
    return resolved


def check_graph(graph: Any, n_rows: int) -> Any:
    """A valid CSR graph on that many rows. Stored zeros are edges."""
    if not sp.issparse(graph) or graph.shape != (n_rows, n_rows):
        raise ValueError(
            f"graph must be a sparse matrix of shape ({n_rows}, {n_rows}), as X has "
            f"{n_rows} rows; got {type(graph).__name__} of shape {np.shape(graph)}."
        )
    graph = sp.csr_array(graph)
    graph.check_format(full_check=True)
    return graph


def to_edges(indptr: np.ndarray, indices: np.ndarray) -> np.ndarray:
    return np.c_[np.repeat(np.arange(len(indptr) - 1), np.diff(indptr)), indices]


def from_edges(edges: np.ndarray, values: np.ndarray, n: int, dtype: Any = float) -> Any:
    """CSR whose rows ascend by value. Of repeated edges, the least value stands."""
    order = np.lexsort((edges[:, 1], values, edges[:, 0]))
    keys = edges[order, 0].astype(np.int64) * n + edges[order, 1]
    order = order[np.sort(np.unique(keys, return_index=True)[1])]
    lengths = np.bincount(edges[order, 0], minlength=n)
    return to_graph(values[order], edges[order, 1], lengths, n, dtype)


def live_graph(searcher: Searcher, edges_of: Callable[[Searcher], np.ndarray]) -> Any:
    """A searcher's links by index. A copy of it first follows any changes that wait."""
    searcher._require_fit()
    id_map, settled = searcher._id_map, copy(searcher)
    edges = np.empty((0, 2), int)
    if id_map.n_live:
        if not id_map.is_settled:
            settled._id_map = id_map.settled()
            settled._absorb(id_map)
        edges = settled._id_map.name(edges_of(settled))
    shape = (id_map.n_given,) * 2
    return csr_class()((np.ones(len(edges)), tuple(edges.T)), shape=shape).sign()


def with_lengths(edges: np.ndarray, X: np.ndarray, order: int = 2) -> Any:
    lengths = np.linalg.norm(X[edges[:, 0]] - X[edges[:, 1]], order, axis=1)
    return from_edges(edges, lengths, len(X))
