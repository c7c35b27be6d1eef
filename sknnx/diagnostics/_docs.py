"""Descriptions of the parameters that the measures share."""

from .._core.utils.docs import DocstringFiller

_ENTRIES = {
    "X": """
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The rows; at least two.""",
    "queries": """
        queries : array-like or sparse matrix, default=None
            Typical queries, where they differ from the data. None takes rows of X,
            each without itself.""",
    "n_neighbors": """
        n_neighbors : int, default=1
            The rank of the neighbour that stands for the nearest.""",
    "quantile": """
        quantile : float, default=0.5
            Which of the sampled rows to report. The definition asks for the worst, 1,
            which a single odd row can decide.""",
    "metric": """
        metric : str or callable, default="euclidean"
            Any that `BruteSearcher` takes but "precomputed". "sqeuclidean", "cosine"
            and "inner_product" are first turned into Euclidean distances.
        metric_params : dict, default=None
            Keyword arguments of the metric, such as ``p`` for "minkowski".""",
    "sampling": """
        n_queries : int, default=256
            The most queries to sample.
        random_state : int, RandomState, Generator or None, default=None
            Fixes the samples.
        n_jobs : int or None, default=-1
            Threads. -1 is every core that the process may use.""",
}
_ENTRIES["metric_and_sampling"] = _ENTRIES.pop("metric") + _ENTRIES["sampling"]

fill_docstring = DocstringFiller(_ENTRIES)
