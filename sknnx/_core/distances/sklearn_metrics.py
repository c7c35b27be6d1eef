"""scikit-learn's `DistanceMetric` objects, as the names and parameters of metrics."""

from dataclasses import dataclass
from typing import Any

import numpy as np

# By class. The others differ from SciPy's of the same name, or SciPy has none.
_NAMES = (
    *("euclidean", "manhattan", "chebyshev", "minkowski", "seuclidean", "mahalanobis"),
    *("hamming", "jaccard", "haversine", "canberra", "dice", "rogerstanimoto"),
    *("russellrao", "sokalsneath"),
)


@dataclass(frozen=True)
class ObjectMetric:
    """A `DistanceMetric` as a callable."""

    metric: Any

    def __call__(self, q: Any, u: Any) -> float:
        return float(self.metric.pairwise(q.reshape(1, -1), u.reshape(1, -1))[0, 0])


def spelled_out(metric: Any) -> tuple[Any, dict[str, Any]]:
    """The ``metric`` and ``metric_params`` that mean the same as the object."""
    name = type(metric).__name__.partition("Distance")[0].lower()
    state = metric.__getstate__()  # It shows its parameters only to pickle.
    if name not in _NAMES or not isinstance(state, tuple) or len(state) != 3:
        return ObjectMetric(metric), {}
    p, vector, matrix = state
    return name, {
        "minkowski": {"p": p, "w": np.array(vector) if len(vector) else None},
        "seuclidean": {"V": np.array(vector)},
        "mahalanobis": {"VI": np.array(matrix)},
    }.get(name, {})
