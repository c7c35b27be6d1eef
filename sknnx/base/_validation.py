"""Checks of a searcher's metric, rows and arguments, with errors that name a remedy."""

import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._core.distances.metrics import Metric
from .._core.utils.arrays import Matrix
from .._core.utils.input_checks import check_rows
from .._core.utils.param_checks import check_count, check_real
from .._core.utils.resources import require_memory
from .._core.utils.threads import Workers


def check_metric(searcher: Any) -> Metric:
    name, taken = type(searcher).__name__, searcher._metrics
    metric = Metric.resolve(searcher.metric, searcher.p, searcher.metric_params)
    if metric.name not in taken:
        raise ValueError(
            f"{name} does not take metric={searcher.metric!r}. It takes "
            f"{', '.join(taken)}. For this one, use "
            f"{_searchers_that(lambda kind: metric.name in kind._metrics)}."
        )
    if metric.params and "callable" not in taken:
        raise ValueError(
            f"{name} does not take metric_params {list(metric.params)}. "
            f"Use {_searchers_that(lambda kind: 'callable' in kind._metrics)}."
        )
    return metric


def warn_of_ignored_p(searcher: Any, metric: Metric) -> None:
    if metric.function is None and "p" in (searcher.metric_params or {}):
        p = searcher.metric_params["p"]
    else:
        p = getattr(searcher, "p", None)
    powers = {"manhattan": 1, "chebyshev": np.inf}
    if np.ndim(p) or p not in (None, 2, metric.p, powers.get(metric.name)):
        warnings.warn(
            f"p={p!r} is ignored by metric={searcher.metric!r}. To use it, pass "
            'metric="minkowski".',
            stacklevel=4,
        )


def warn_of_ignored_radius(searcher: Any) -> None:
    if searcher.radius != 1:
        warnings.warn(
            f"radius={searcher.radius!r} is ignored by transform, which finds n_neighbors "
            "rows. For those within the radius, call radius_neighbors_graph.",
            stacklevel=4,
        )


def check_vectors(
    searcher: Any, X: Any, metric: Metric, workers: Workers, like: Matrix | None = None
) -> Matrix:
    """Validate the rows to fit; or later ones, which take the form of those: ``like``."""
    if sp.issparse(X) and not searcher._takes_sparse:
        raise ValueError(
            f"{type(searcher).__name__} takes dense data, but X is sparse. Use "
            f"{_searchers_that(lambda kind: kind._takes_sparse is True)}, "
            "or pass X.toarray()."
        )
    has_gaps = metric.name == "nan_euclidean"
    X = check_rows(
        searcher, X, reset=like is None, workers=workers.quiet, allow_nan=has_gaps
    )
    if metric.packed:
        X = _check_packed(X)
        return X if searcher._holds_packed else np.unpackbits(X, axis=1).view(bool)
    if metric.name == "precomputed":
        _check_precomputed(X, is_data=like is None)
        return X
    if sp.issparse(X) and (has_gaps or not (metric.is_compiled or metric.function)):
        raise ValueError(f"metric={searcher.metric!r} takes dense data, but X is sparse.")
    if metric.name == "haversine":
        _check_latitudes(X)
    if like is None or sp.issparse(X) == sp.issparse(like):
        return X
    if sp.issparse(X):
        require_memory(
            X.shape[0] * X.shape[1] * X.dtype.itemsize,
            "Comparing these sparse queries with dense rows",
            "Fit on sparse rows, or pass fewer queries at a time.",
        )
        return X.toarray()
    return sp.csr_array(X if X.dtype == np.float32 else X.astype(float, copy=False))


def check_radius(radius: Any, metric: Metric) -> float:
    return check_real("radius", radius, -np.inf if metric.name == "inner_product" else 0)


def check_radii(radius: Any, metric: Metric, n_queries: int) -> np.ndarray:
    """A radius for each query, from one for all or one for each."""
    if not np.ndim(radius):
        radius = radius.item() if isinstance(radius, np.ndarray) else radius
        return np.full(n_queries, check_radius(radius, metric))
    radii = np.asarray(radius)
    if radii.shape != (n_queries,) or radii.dtype.kind not in "iuf":
        raise ValueError(
            f"radius must be a number, or one for each of the {n_queries} queries, but "
            f"has shape {radii.shape} and dtype {radii.dtype}."
        )
    check_radius(radii.min().item(), metric)
    return radii.astype(np.float64)


def check_k(k: Any, n_neighbors: int, n_rows: int, skip_self: bool = False) -> int:
    """The number of neighbours that a call asks for; by default, ``n_neighbors``."""
    k = check_count("n_neighbors", n_neighbors if k is None else k)
    if k + skip_self > n_rows:
        hint = " (a row is not its own neighbour)" if skip_self else ""
        if k == n_neighbors + 1:
            hint = hint or f" (a distance graph stores n_neighbors={k - 1} and one more)"
        raise ValueError(
            f"Expected n_neighbors {'<' if skip_self else '<='} n_samples_fit, but "
            f"n_neighbors = {k} and n_samples_fit = {n_rows}{hint}. Lower n_neighbors."
        )
    return k


def require_room(n_queries: int, k: int) -> None:
    require_memory(
        32 * n_queries * k,
        f"{k:,} neighbours for each of {n_queries:,} queries",
        "Lower n_neighbors, or pass fewer queries at a time.",
    )


def _check_packed(X: Matrix) -> np.ndarray:
    if not sp.issparse(X) and X.dtype.kind in "iu":
        if X.itemsize == 1:
            return X.view(np.uint8)
        if X.min() >= 0 and X.max() <= 255:
            return X.astype(np.uint8)
    raise ValueError(
        "Packed rows must be a dense array of bytes, as numpy.packbits(bits, axis=1) "
        f"makes, but X holds {X.dtype}. For wider words, pass X.view(numpy.uint8)."
    )


def _check_latitudes(X: np.ndarray) -> None:
    farthest = max(-float(X[:, 0].min()), float(X[:, 0].max()))
    if X.shape[1] == 2 and farthest > np.pi / 2 + 1e-6:  # float32 rounds a pole upwards.
        warnings.warn(
            "metric='haversine' takes (latitude, longitude) in radians, but the first "
            f"column reaches {farthest:.4g}, which is past pi/2. Apply numpy.radians, and "
            "put the latitude first.",
            stacklevel=5,
        )


def _check_precomputed(X: Matrix, is_data: bool) -> None:
    if (X.data if sp.issparse(X) else X).min(initial=0) < 0:
        raise ValueError(
            "Negative values in data: precomputed distances cannot be negative."
        )
    if is_data and X.shape[0] != X.shape[1]:
        raise ValueError(f"Precomputed distances must be square to fit, got {X.shape}.")


def _searchers_that(qualifies: Callable[[Any], bool]) -> str:
    return " or ".join(
        name
        for name, kind in sorted(vars(sys.modules["sknnx"]).items())
        if hasattr(kind, "_build_index") and not kind.__abstractmethods__
        if qualifies(kind)
    )
