"""The inverted index: read only the lists of a query's features, and not all of those."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._core.ranking.row_filter import RowFilter
from .._core.transforms.normalizer import DOT_PRODUCT_METRICS
from .._core.utils.arrays import Matrix, Neighbors
from .._core.utils.param_checks import check_share, keep_parameters
from .._core.utils.threads import Workers
from .._legacy import ApproximateSearcher
from .._legacy._approximate import Trial
from .._legacy._recall_curve import RecallCurve
from ..base._docs import fill_docstring
from ._block_max import BlockMaxLists

_EXACT = 100
_PERCENTS = np.array([1, 15, 30, 42, 50, 58, 66, 74, 82, 91, _EXACT])


@fill_docstring
class InvertedIndexSearcher(ApproximateSearcher):
    """Search over sparse rows, such as TF-IDF vectors; exact by default.

    It adds up the lists of a query's rare features, and bounds what the common ones
    can add (MaxScore), so it reads little of their long lists. Values may be negative.
    Dense rows are taken too, but gain nothing.

    Parameters
    ----------
    {n_neighbors}
    bound_percent : int or "auto", default="auto"
        How much of each bound to count on. 100 is exact, and less skips more rows.
        "auto" is the least that meets ``target_recall``. It can be changed after `fit`.
    {metric}
    {output}
    target_recall : float, default=1.0
        The share of the true neighbours to find, on average over new queries. It can
        be changed after `fit`, but a fit at 1 does not calibrate, and stays exact.
    {random_state}
    {running}

    Attributes
    ----------
    bound_percent_ : int
        The share of the bounds that a query for ``n_neighbors`` counts on.
    estimated_recall_ : float
        1 for exact search, or else the recall that calibration measured. NaN if a
        fixed ``bound_percent`` under 100 made `fit` skip it.
    {fitted}

    Examples
    --------
    >>> from sklearn.feature_extraction.text import TfidfVectorizer
    >>> from sknnx.sparse import InvertedIndexSearcher
    >>> words = TfidfVectorizer()
    >>> X = words.fit_transform(["a red fox", "the blue whale", "the red panda"])
    >>> searcher = InvertedIndexSearcher(2, metric="cosine").fit(X)
    >>> searcher.kneighbors(words.transform(["red panda"]), return_distance=False)
    array([[2, 0]])
    """

    _metrics = DOT_PRODUCT_METRICS
    _takes_sparse = True
    _uses_blas = False
    _effort_name = "bound_percent"
    _holds_out = True

    bound_percent: int | str

    def __init__(
        self,
        n_neighbors: int = 5,
        *,
        bound_percent: int | str = "auto",
        metric: Any = "euclidean",
        p: float = 2,
        metric_params: dict[str, Any] | None = None,
        mode: str = "distance",
        radius: float = 1.0,
        target_recall: float = 1.0,
        random_state: Any = None,
        n_jobs: int | None = -1,
        verbose: bool = False,
    ):
        keep_parameters(self, locals())

    @property
    def bound_percent_(self) -> float:
        return self._effort(self.n_neighbors)

    @property
    def estimated_recall_(self) -> float:
        return 1.0 if self.bound_percent_ == _EXACT else super().estimated_recall_

    def _max_effort(self) -> int:
        return _EXACT

    def _fixed_effort(self) -> float | None:
        effort, target = super()._fixed_effort(), self.target_recall
        is_exact = check_share("target_recall", target) == 1 or self._stays_exact
        return _EXACT if effort is None and is_exact else effort

    def _calibrated_effort(self, k: int) -> float:
        """Recall can jump between two measured shares, so take the upper."""
        effort = min(super()._calibrated_effort(k), _EXACT)
        return int(_PERCENTS[np.searchsorted(_PERCENTS, effort)])

    def _fit(self, X: Matrix, queries: Matrix | None) -> None:
        self._stays_exact = check_share("target_recall", self.target_recall) == 1
        super()._fit(X, queries)

    def _build(self, X: Matrix) -> None:
        self._lists = BlockMaxLists.build(X, self._metric.name, self._workers())

    def _search(self, Q: Matrix, k: int, effort: float, workers: Workers) -> Neighbors:
        return self._lists.search(self._X, Q, k, workers, effort / _EXACT)

    def _sift(
        self, Q: Matrix, k: int, row_filter: RowFilter, workers: Workers
    ) -> Neighbors:
        trust = max(self._effort(k), self._effort(row_filter.n_fetched)) / _EXACT
        return self._lists.search(self._X, Q, k, workers, trust, allowed=row_filter.allowed)

    def _search_cost(self, k: int) -> float:
        return self._lists.search_cost(k, len(self._lists.slots) / self._n_rows)

    def _scan_cost(self, n_rows: int) -> float:
        """A walk is never in vain, so it may cost as much as the scan that it spares."""
        return 3 * super()._scan_cost(n_rows)

    def _own_neighbors(self, k: int, workers: Workers) -> Neighbors:
        """Search as calibration did, with each row left out, and then put it first."""
        if k == 1 or self._metric.name == "inner_product":
            return super()._own_neighbors(k, workers)
        X, rows = self._X, np.arange(self._n_rows)
        trust, workers = self._effort(k - 1) / _EXACT, workers.stage("searching", len(rows))
        distances, indices = self._lists.search(X, X, k - 1, workers, trust, rows)
        if indices.min() < 0:
            return super()._own_neighbors(k, workers.quiet)
        return np.c_[np.zeros(len(rows)), distances], np.c_[rows, indices]

    def _exact_neighbors(self, Q: Matrix, k: int, workers: Workers) -> Neighbors:
        return self._lists.search(self._X, Q, k, workers)

    def _measure_curve(self, trial: Trial, workers: Workers) -> RecallCurve:
        """Leave each query's own row out: asking for one more would lower the bar."""
        truth = trial.truth[0]
        sizes = [1, 3, self.n_neighbors, 16, truth.shape[1]]
        ks = np.unique(np.minimum(sizes, truth.shape[1]))

        def recalls(k: int) -> np.ndarray:
            sample = np.ones((len(truth), len(_PERCENTS)))
            for column, percent in enumerate(_PERCENTS[:-1]):
                distances, _ = self._lists.search(
                    self._X, trial.queries, k, workers, percent / _EXACT, trial.own_rows
                )
                sample[:, column] = (distances <= truth[:, k - 1 : k]).mean(axis=1)
                if column and sample[:, column - 1 : column + 1].min() == 1:
                    break  # Nothing was missed twice running, and the rest are the dearest.
            # Recall can dip as the share rises; an effort promises only what all above do.
            means = sample.mean(axis=0)
            return sample[:, [c + means[c:].argmin() for c in range(len(means))]]

        return RecallCurve.from_samples(ks, _PERCENTS, map(recalls, ks.tolist()))
