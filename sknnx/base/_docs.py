"""Descriptions of the parameters and attributes that many docstrings share."""

from .._core.utils.docs import DocstringFiller

_ENTRIES = {
    "n_neighbors": """
        n_neighbors : int, default=5
            How many neighbours to find.""",
    "metric": """
        metric : str or callable, default="euclidean"
            The distance, in SciPy's conventions. "inner_product" is ``-<q, u>``.
        p : float, default=2
            The power of the "minkowski" metric.
        metric_params : dict, default=None
            Keyword arguments of a callable metric, or of one of SciPy's.""",
    "output": """
        mode : {"distance", "connectivity"}, default="distance"
            What `transform` stores.
        radius : float, default=1.0
            The default of the radius methods.""",
    "target_recall": """
        target_recall : float, default=0.95
            The share of the true neighbours to find, on average over new queries.
            It can be changed after `fit`.""",
    "random_state": """
        random_state : int, RandomState, Generator or None, default=None
            Fixes the index, whatever ``n_jobs`` is.""",
    "running": """
        n_jobs : int or None, default=-1
            Threads. -1 is every core that the process may use. None is one, unless
            a joblib context says otherwise.
        verbose : bool, default=False
            Whether to show progress on standard error.""",
    "queries_or_own": """
        X : array-like or sparse matrix of shape (n_queries, n_features), default=None
            The queries. None queries the fitted rows, each without itself.""",
    "filters": """
        allowed : filter, or bool array-like of shape (n_samples_fit_,), default=None
            The rows that may be returned: a comparison of a `Column`, or a mask, which
            may also have a row for each query. By default, all.
        excluded : sparse matrix of shape (n_queries, n_samples_fit_), default=None
            Non-zero for the rows that each query must not return.""",
    "fitted": """
        n_samples_fit_ : int
            The number of rows that were ever fitted or added: all indices lie under it.
        n_features_in_ : int
            Their number of features.
        feature_names_in_ : ndarray of shape (n_features_in_,)
            The features' names, if X had any.
        effective_metric_ : str or callable
            The metric, with aliases resolved.""",
    "live_indices": """
        live_indices_ : ndarray of shape (n_live,)
            The indices of the rows that are not removed, which ``X=None`` queries.""",
    "estimated_recall": """
        estimated_recall_ : float
            The recall that calibration measured at the effort in use. NaN if a fixed
            effort made `fit` skip it.""",
}
_ENTRIES["fitted_rows"] = _ENTRIES["fitted"]
_ENTRIES["fitted"] += _ENTRIES.pop("live_indices")

fill_docstring = DocstringFiller(_ENTRIES)
