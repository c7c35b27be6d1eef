"""`NearestNeighbors`, and the two functions that make a graph in one call."""

from typing import Any, Self

from .._core.utils.atomic import atomic
from .._core.utils.param_checks import check_flag, is_auto, keep_parameters
from ._base import KNeighborsEstimator, RadiusEstimator
from ._docs import fill_docstring


@fill_docstring
class NearestNeighbors(KNeighborsEstimator, RadiusEstimator):
    """Neighbour search; a drop-in for scikit-learn's.

    Parameters
    ----------
    {n_neighbors}
    {radius}
    {algorithm}
    {metric}
    {p}
    {metric_params}
    {n_jobs}
    {searcher}
    {search}

    Attributes
    ----------
    {fitted}

    Examples
    --------
    >>> from sknnx import NearestNeighbors
    >>> NearestNeighbors(n_neighbors=2).fit([[0, 0], [3, 4], [9, 9]]).kneighbors([[0, 0]])
    (array([[0., 5.]]), array([[0, 1]]))
    """

    def __init__(
        self,
        *,
        n_neighbors: int = 5,
        radius: float = 1.0,
        algorithm: str = "auto",
        leaf_size: int = 30,
        metric: Any = "minkowski",
        p: float = 2,
        metric_params: dict[str, Any] | None = None,
        n_jobs: int | None = None,
        searcher: Any = None,
        target_recall: float | None = None,
        random_state: Any = None,
        verbose: bool = False,
    ):
        keep_parameters(self, locals())

    @atomic
    def fit(self, X: Any, y: Any = None) -> Self:
        """Index the rows.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The rows; their distances to one another if the metric is "precomputed".
        y : None
            Ignored.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        self._fit_searcher(X)
        return self


@fill_docstring
def kneighbors_graph(
    X: Any,
    n_neighbors: int,
    *,
    mode: str = "connectivity",
    metric: Any = "minkowski",
    p: float = 2,
    metric_params: dict[str, Any] | None = None,
    include_self: bool | str = False,
    n_jobs: int | None = None,
    searcher: Any = None,
    target_recall: float | None = None,
    random_state: Any = None,
    verbose: bool = False,
) -> Any:
    """Link each row to its nearest; a drop-in for scikit-learn's function.

    Parameters
    ----------
    {graph_rows}
    n_neighbors : int
        How many links a row has.
    {graph_mode}
    {metric}
    {p}
    {metric_params}
    {include_self}
    {n_jobs}
    {searcher}
    {search}

    Returns
    -------
    graph : CSR matrix of shape (n_samples, n_samples)
        Its rows ascend by distance.
    """
    fitted, queries = _fitted(**locals())
    return fitted.kneighbors_graph(queries, n_neighbors, mode)


@fill_docstring
def radius_neighbors_graph(
    X: Any,
    radius: float,
    *,
    mode: str = "connectivity",
    metric: Any = "minkowski",
    p: float = 2,
    metric_params: dict[str, Any] | None = None,
    include_self: bool | str = False,
    n_jobs: int | None = None,
    searcher: Any = None,
    target_recall: float | None = None,
    random_state: Any = None,
    verbose: bool = False,
) -> Any:
    """Link each row to those within a distance; a drop-in for scikit-learn's function.

    Parameters
    ----------
    {graph_rows}
    radius : float
        How long a link may be.
    {graph_mode}
    {metric}
    {p}
    {metric_params}
    {include_self}
    {n_jobs}
    {searcher}
    {search}

    Returns
    -------
    graph : CSR matrix of shape (n_samples, n_samples)
        Its rows ascend by distance.
    """
    fitted, queries = _fitted(**locals())
    return fitted.radius_neighbors_graph(queries, radius, mode)


def _fitted(X: Any, mode: str, include_self: Any, **params: Any) -> tuple[Any, Any]:
    """The searcher for a graph, and the queries that give it."""
    if is_auto(include_self):
        include_self = mode == "connectivity"
    check_flag("include_self", include_self)
    if not hasattr(X, "kneighbors"):
        model = NearestNeighbors(**params)
        rows = model._fit_searcher(X, queries_own_rows=True)
        return model.searcher_, rows if include_self else None
    for name in ("metric", "p", "metric_params"):
        if repr(params[name]) != repr(getattr(X, name)):
            raise ValueError(
                f"Got {name}={params[name]!r}, but the fitted estimator has "
                f"{getattr(X, name)!r}. Pass the same."
            )
    searcher = getattr(X, "searcher_", X)
    if include_self and not hasattr(searcher, "_check_queries"):
        raise ValueError("include_self needs the rows, or a fitted estimator of sknnx.")
    return searcher, searcher._check_queries(None)[0] if include_self else None
