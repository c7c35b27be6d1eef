"""Wedge sampling: draw rows in proportion to their inner products, and count them.

A draw takes a feature t with a chance that follows ``|q_t| * sum(|u_t|)``, then a row
with a chance that follows ``|u_t|``, and adds the sign of ``q_t u_t`` to its count.
"""

from __future__ import annotations

from math import ceil
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._core.distances.postings import as_csr, locate, number_columns
from .._core.utils.arrays import Matrix
from .._core.utils.atomic import on_snapshot
from .._core.utils.param_checks import check_count, check_share, is_auto, keep_parameters
from .._core.utils.resources import require_memory
from ..base._docs import fill_docstring
from ._alias_tables import AliasTables, weighed_rows
from ._index import _Sampler

_MAX_DRAWS = 2**31 - 1


@fill_docstring
class WedgeSamplingSearcher(_Sampler):
    """Inner-product search that re-ranks the rows that random draws hit most often.

    It needs few draws where a query's best rows stand out, as with sparse rows or
    norms that vary widely. On signed, dense rows of like norms the counts are mostly
    noise, and `BruteSearcher` is faster.

    Parameters
    ----------
    {n_neighbors}
    n_draws : int or "auto", default="auto"
        The draws for each query. "auto" is the least that meets ``target_recall``. It
        can be changed after `fit`.
    n_candidates : int or "auto", default="auto"
        The rows to re-rank. "auto" grows with the draws, so that both take about as
        long; draws then stop where every row would be re-ranked.
    metric : str, default="inner_product"
        ``-<q, u>``. "cosine" draws from unit rows.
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
    n_draws_ : int
        The draws of a query for ``n_neighbors``.
    n_candidates_ : int
        The rows that it re-ranks.
    {estimated_recall}
    {fitted}

    Examples
    --------
    >>> from sknnx.sampling import WedgeSamplingSearcher
    >>> searcher = WedgeSamplingSearcher(1, random_state=0).fit([[1, 0], [2, 4], [0, -3]])
    >>> (searcher.sample_counts([[1, 1]], n_draws=10**6) / 10**5).round()
    array([[ 1.,  6., -3.]])
    """

    _metrics = ("inner_product", "cosine")
    _takes_sparse = True
    _effort_name = "n_draws"
    _unreachable_remedy = "Raise n_candidates"

    n_draws: int | str
    n_candidates: int | str

    def __init__(
        self,
        n_neighbors: int = 5,
        *,
        n_draws: int | str = "auto",
        n_candidates: int | str = "auto",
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
    def n_draws_(self) -> int:
        return int(self._effort(self.n_neighbors))

    @property
    def n_candidates_(self) -> int:
        return self._n_kept(self.n_neighbors, self.n_draws_)

    @on_snapshot
    def sample_counts(self, X: Any, n_draws: int | None = None) -> np.ndarray:
        """Draw for each query, and return the signed counts of all fitted rows.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_queries, n_features)
            The queries.
        n_draws : int, default=None
            None is ``n_draws_``.

        Returns
        -------
        counts : int32 ndarray of shape (n_queries, n_samples_fit_)
            On average ``n_draws * <q, u> / N``, where N sums ``|q_t v_t|`` over all
            features and fitted rows. A removed row has 0.
        """
        Q, workers = self._check_queries(X)
        self._check_count(1, False)
        n_draws = self.n_draws_ if n_draws is None else check_count("n_draws", n_draws)
        if n_draws > _MAX_DRAWS:
            raise ValueError(f"n_draws is {n_draws:,}, but the limit is {_MAX_DRAWS:,}.")
        id_map, tables, n_queries = self._id_map, self._tables, Q.shape[0]
        require_memory(
            8 * n_queries * self.n_samples_fit_, "These counts", "Pass fewer queries."
        )
        if not id_map.is_settled:
            rows = id_map.rows(self._X)
            tables = AliasTables.build(rows, self._metric.name, workers, self._seed)
        counts = np.zeros((n_queries, id_map.n_live), np.int32)
        workers.map(
            lambda part: tables.count(Q[part], n_draws, counts[part]),
            n_queries,
            10 * n_draws + Q.size / n_queries * 30,
        )
        if id_map.n_live == self.n_samples_fit_:
            return counts
        by_index = np.zeros((n_queries, self.n_samples_fit_), np.int32)
        by_index[:, id_map.live_indices()] = counts
        return by_index

    @on_snapshot
    def required_draws(self, X: Any, delta: float = 0.05) -> np.ndarray:
        """Work out the book's bound on the draws that single out each query's best row.

        It reads every row, so it is for analysis: ``target_recall`` needs far fewer.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_queries, n_features)
            The queries.
        delta : float, default=0.05
            The chance allowed that another row's count is as high.

        Returns
        -------
        n_draws : float64 ndarray of shape (n_queries,)
            Infinite where the best row is tied.
        """
        Q, workers = self._check_queries(X)
        self._check_count(1, False)
        check_share("delta", delta)
        live = self._id_map.rows(self._X)
        columns, entries = number_columns(weighed_rows(live, self._metric.name))
        rows = entries.matrix(len(columns))
        magnitudes = abs(rows)

        def bound(part: slice) -> list[float]:
            queries = locate(columns, as_csr(Q[part])).known(len(columns)).T
            products = (rows @ queries).toarray()
            sums = (magnitudes @ abs(queries)).toarray()
            return [_bennett(*pair, delta) for pair in zip(products.T, sums.T, strict=True)]

        cost = 3 * rows.nnz + 100 * rows.shape[0]
        return np.concatenate(workers.map(bound, Q.shape[0], cost))

    def _build(self, X: Matrix) -> None:
        require_memory(48 * X.size, "Building the alias tables", "Use another searcher.")
        self._fixed_candidates = 0
        if not is_auto(self.n_candidates):
            self._fixed_candidates = check_count("n_candidates", self.n_candidates, 1, True)
        # Measuring a row takes about as long as this many draws.
        length = X.size / X.shape[0]
        self._draws_per_row = 4 + ceil(length if sp.issparse(X) else length / 12)
        self._tables = AliasTables.build(X, self._metric.name, self._workers(), self._seed)

    def _max_effort(self) -> int:
        if not self._fixed_candidates:
            return min(self._draws_per_row * self._X.shape[0], _MAX_DRAWS)
        if self._fixed_effort() is None:
            return min(16 * len(self._tables.cells) + 1024, _MAX_DRAWS)
        return _MAX_DRAWS

    def _n_kept(self, k: int, effort: float) -> int:
        wanted = self._fixed_candidates or ceil(effort / self._draws_per_row)
        return min(max(wanted, k), self._X.shape[0])

    def _query_cost(self, k: int, effort: float) -> float:
        return 10 * (effort + self._draws_per_row * (self._n_kept(k, effort) + 100))

    def _candidates(self, Q: Matrix, k: int, effort: float) -> np.ndarray:
        return self._tables.most_drawn(Q, int(effort), self._n_kept(k, effort))


def _bennett(products: np.ndarray, magnitudes: np.ndarray, delta: float) -> float:
    """The bound, from each row's sums of ``q_t u_t`` and of ``|q_t u_t|``."""
    best, total = products.argmax(), magnitudes.sum() or 1.0
    gaps = np.delete(products[best] - products, best) / total
    if not gaps.all():
        return np.inf
    variances = np.delete(magnitudes[best] + magnitudes, best) / total - gaps**2
    variances = np.maximum(variances, 1e-12 * gaps)  # Those of one draw.
    x = gaps * (1 + gaps) / variances
    h = np.where(x > 1e-5, (1 + x) * np.log1p(x) - x, x * x / 2)
    draws = (1 + gaps) ** 2 / (variances * h) * np.log(len(products) / delta)
    return float(np.ceil(draws.max(initial=1)))
