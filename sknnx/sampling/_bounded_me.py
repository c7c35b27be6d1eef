"""BoundedME: sum a few terms of every row's product, drop the worse half, and repeat.

The features are shuffled once, at `fit`, so that sampling them without replacement is
reading on along a row. The proof bounds an expected number of rows that err, so they
may share their samples. For Euclidean distance the terms are the squared differences.
"""

from __future__ import annotations

from math import ceil, inf, log
from typing import Any

import numpy as np

from .._core.transforms.normalizer import DOT_PRODUCT_METRICS, Normalizer
from .._core.utils.arrays import unit_rows
from .._core.utils.param_checks import check_chance, check_real, is_auto, keep_parameters
from ..base._docs import fill_docstring
from ._index import _Sampler
from ._median_elimination import halve

# The effort is this over epsilon. At this epsilon, the first round reads about one term.
_LARGEST_EPSILON = 32


@fill_docstring
class BoundedMESearcher(_Sampler):
    """Inner-product search by median elimination on sampled features, for dense rows.

    But for a chance of ``delta``, the k-th best row found has a mean term ``q_t u_t``
    within ``epsilon`` of the true k-th's, where 1 is the range of all such terms. The
    work grows as the square root of the number of features, so it takes many thousands
    of them, and best rows that stand out, to beat `BruteSearcher`.

    Parameters
    ----------
    {n_neighbors}
    epsilon : float or "auto", default="auto"
        The error allowed; 0 is exact. "auto" is the largest that meets
        ``target_recall``. The bound is loose, so that may be over 1, where it promises
        nothing itself. It can be changed after `fit`.
    delta : float, default=0.1
        The chance allowed of a greater error, over ``random_state``.
    metric : str, default="inner_product"
        ``-<q, u>``. "cosine" takes the terms of unit rows, and "euclidean" and
        "sqeuclidean" take squared differences.
    p : float, default=2
        The power of the "minkowski" metric.
    metric_params : dict, default=None
        Unused.
    {output}
    {target_recall}
    {random_state}
    {running}

    Attributes
    ----------
    epsilon_ : float
        The error that a query for ``n_neighbors`` allows.
    n_products_ : int
        The terms that it reads, of a scan's ``n_samples_fit_ * n_features_in_``.
    {estimated_recall}
    {fitted}

    Examples
    --------
    >>> import numpy as np
    >>> from sknnx.sampling import BoundedMESearcher
    >>> X = np.random.default_rng(0).random((200, 10_000))
    >>> X[7] **= 0.5
    >>> searcher = BoundedMESearcher(1, epsilon=0.5, random_state=0).fit(X)
    >>> searcher.kneighbors(X[:1] ** 0, return_distance=False)
    array([[7]])
    >>> searcher.n_products_ < X.size / 5
    True
    """

    _metrics = DOT_PRODUCT_METRICS
    _effort_name = "epsilon"
    _effort_step = 1 / 16

    epsilon: float | str
    delta: float

    def __init__(
        self,
        n_neighbors: int = 5,
        *,
        epsilon: float | str = "auto",
        delta: float = 0.1,
        metric: Any = "inner_product",
        p: float = 2,
        metric_params: dict[str, Any] | None = None,
        mode: str = "distance",
        radius: float = 1.0,
        target_recall: float = 0.95,
        random_state: Any = None,
        n_jobs: int | None = -1,
        verbose: bool = False,
    ):
        keep_parameters(self, locals())

    @property
    def epsilon_(self) -> float:
        effort = self._effort(self.n_neighbors)
        return _LARGEST_EPSILON / effort if effort < self._max_effort() else 0.0

    @property
    def n_products_(self) -> int:
        rounds = self._rounds(self.n_neighbors, self._effort(self.n_neighbors))
        return int(np.diff(rounds[:, 0], prepend=0) @ np.r_[len(self._X), rounds[:-1, 1]])

    def _fixed_effort(self) -> float | None:
        if is_auto(self.epsilon):
            return None
        epsilon = check_real("epsilon", self.epsilon, 0, or_auto=True)
        return _LARGEST_EPSILON / min(epsilon, _LARGEST_EPSILON) if epsilon else inf

    def _max_effort(self) -> int:
        """From here on, the first round would read every feature."""
        return _LARGEST_EPSILON * (self._X.shape[1] // 4 + 1)

    def _build(self, X: np.ndarray) -> None:
        (n, d), workers = X.shape, self._workers()
        self._delta = check_chance("delta", self.delta)
        self._order = self._rng().permutation(d)
        if self._metric.name == "cosine":
            self._normalizer = Normalizer("inner_product", np.zeros(d), 1.0)
        else:
            self._normalizer = Normalizer.fit(X, self._metric.name, workers.quiet)
        self._rows = np.empty((n, d), np.float32)

        def shuffle(part: slice) -> None:
            rows = unit_rows(X[part]) if self._metric.name == "cosine" else X[part]
            self._rows[part] = self._normalizer.rows(rows, np.arange(len(rows)))[
                :, self._order
            ]

        workers.stage("shuffling", n).map(shuffle, n, 5 * d, most=2**20 // d + 1)

    def _rounds(self, k: int, effort: float) -> np.ndarray:
        """For each round: the terms read by its end, and the rows that it keeps."""
        (n_left, d), rounds = self._X.shape, []
        # A calibration holds for the delta that it was made with.
        delta = self._delta if is_auto(self.epsilon) else check_chance("delta", self.delta)
        epsilon, delta = _LARGEST_EPSILON / effort / 4, delta / 2
        while n_left > k:
            excess = n_left - k
            x = 2 / epsilon**2 * log(2 * excess / (delta * (excess // 2 + 1)))
            n_terms = min(ceil(min(1 + x, x + x / d) / (1 + x / d)), d)
            if n_terms == d:  # The sums are whole, so more rounds would change nothing.
                # A few spare rows let the true distances settle what float32 cannot.
                rounds.append((d, min(2 * k + 8, n_left)))
                break
            n_left = k + excess // 2
            rounds.append((n_terms, n_left))
            epsilon, delta = 0.75 * epsilon, delta / 2
        return np.array(rounds or [(0, n_left)], np.int64)

    def _query_cost(self, k: int, effort: float) -> float:
        return len(self._X) * (40 + self._rounds(k, effort)[0, 0]) + 1000

    def _candidates(self, Q: np.ndarray, k: int, effort: float) -> np.ndarray:
        rounds = self._rounds(k, effort)
        queries = self._normalizer.queries(Q).vectors.take(self._order, axis=1)
        rows = np.empty((len(Q), rounds[-1, 1]), np.int64)
        halve(self._rows, queries, self._normalizer.metric == "inner_product", rounds, rows)
        return rows
