"""Converting between lists of edges and SciPy's CSR graphs, and checking such input."""

from copy import copy
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.utils import check_array

from .._core.distances.metrics import COMPILED_METRICS, Metric
from .._core.utils.arrays import csr_class
from .._core.utils.input_checks import LARGEST, unwrap_vectors
from ..base import NeighborsSearcher
from ..base._results import to_graph


def check_points(X: Any) -> np.ndarray:
    points = check_array(unwrap_vectors(X), dtype=np.float64, order="C", input_name="X")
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


def live_graph(searcher: NeighborsSearcher) -> Any:
    """A searcher's links by index. Changes that wait are compacted in a copy."""
    searcher._require_fit()
    dynamic: Any = searcher._dynamic
    edges, shape = np.empty((0, 2), int), (dynamic.id_map.n_given,) * 2
    if dynamic.id_map.n_live:
        if not dynamic.id_map.is_compact:
            dynamic = copy(searcher)._compacted(dynamic)
        edges = dynamic.id_map.ids_of(dynamic.index.edges())
    return csr_class()((np.ones(len(edges)), tuple(edges.T)), shape=shape).sign()


def with_lengths(edges: np.ndarray, X: np.ndarray, order: int = 2) -> Any:
    lengths = np.linalg.norm(X[edges[:, 0]] - X[edges[:, 1]], order, axis=1)
    return from_edges(edges, lengths, len(X))
