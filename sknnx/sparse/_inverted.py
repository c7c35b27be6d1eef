"""The inverted index: read only the lists of a query's features, and not all of those."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._core.frame import FRAME_METRICS
from .._core.params import check_share, keep_parameters
from .._core.threads import Workers
from .._core.vectors import Matrix, Neighbors
from ..base import ApproximateSearcher
from ..base._approximate import Trial
from ..base._curve import RecallCurve
from ..base._docs import fill_docstring
from ._tiles import TiledLists

_EXACT = 100
_PERCENTS = np.array([1, 15, 30, 42, 54, 66, 80, _EXACT])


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

    _metrics = FRAME_METRICS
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

    def _fit(self, X: Matrix, queries: Matrix | None) -> None:
        self._stays_exact = check_share("target_recall", self.target_recall) == 1
        super()._fit(X, queries)

    def _build(self, X: Matrix) -> None:
        self._lists = TiledLists.build(X, self._metric.name, self._workers())

    def _search(self, Q: Matrix, k: int, effort: float, workers: Workers) -> Neighbors:
        return self._lists.search(self._X, Q, k, workers, effort / _EXACT)

    def _exact_neighbors(self, Q: Matrix, k: int, workers: Workers) -> Neighbors:
        return self._lists.search(self._X, Q, k, workers)

    def _measure_curve(self, trial: Trial, workers: Workers) -> RecallCurve:
        """Recall changes fastest over the upper half, where a ladder has few rungs."""
        largest_k = trial.truth[0].shape[1]
        ks = np.unique(np.minimum([1, self.n_neighbors, largest_k], largest_k))
        samples = (self._climb(trial, int(k), _PERCENTS, workers) for k in ks)
        return RecallCurve.from_samples(ks, _PERCENTS, samples)
