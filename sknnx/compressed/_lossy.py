"""What the indexes on an encoder's codes share: they can do without the rows.

With ``keep_vectors=False`` the rows are dropped once the index is calibrated. Distances are
then estimates, and the encoder can never be fitted again.
"""

import warnings
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from sklearn.base import clone

from .._core.distances.computer import make_computer
from .._core.ranking.rerank import measure_listed
from .._core.ranking.row_filter import RowFilter
from .._core.utils.arrays import Matrix, Neighbors, empty_neighbors
from .._core.utils.threads import Workers
from ..base._calibration import CalibrationSample
from ..base._index import Index, SearchParams
from ..base._recall_curve import RecallCurve

_BATCH_SIZE = 2**12  # Each query may have a route through every list.


def nested_clone(estimator: Any, n_jobs: int | None, seed: int) -> Any:
    """A clone that runs on its owner's threads, and by default from its owner's seed."""
    estimator = clone(estimator)
    params = estimator.get_params(deep=False)
    if "n_jobs" in params:
        estimator.set_params(n_jobs=n_jobs)
    if params.get("random_state", 0) is None:
        estimator.set_params(random_state=seed)
    return estimator


@dataclass(frozen=True, kw_only=True)
class LossyIndex(Index):
    """At the greatest effort, `search` must find allowed rows however far they are."""

    filters_in_search = True

    @property
    @abstractmethod
    def lossy_codes(self) -> Any:
        """The encoder's `QuantizedLists` or `EncodedRows`; None if there is no encoder."""

    @property
    def n_rows(self) -> int:
        return self.X.shape[0] or self.lossy_codes.n_rows

    def search_exact(
        self, Q: Matrix, k: int, workers: Workers, allowed: np.ndarray | None = None
    ) -> Neighbors:
        if allowed is None and self.lossy_codes is not None:
            # Under a mask it goes a slab at a time, and never holds a copy of all rows.
            return super().search_exact(Q, k, workers.quiet, np.ones(self.n_rows, bool))
        if allowed is None or self.keeps_rows:
            return super().search_exact(Q, k, workers, allowed)
        params = SearchParams(self.max_effort, row_filter=RowFilter(allowed, len(allowed)))
        distances, indices = empty_neighbors(Q.shape[0], k)
        for first in range(0, Q.shape[0], _BATCH_SIZE):
            part = slice(first, first + _BATCH_SIZE)
            distances[part], indices[part] = self.search(Q[part], k, params, workers)
        return distances, indices

    def search_in_full(
        self, Q: Matrix, k: int, params: SearchParams, workers: Workers
    ) -> Neighbors:
        """`search`, and then at the greatest effort for the queries that are left short."""
        distances, indices = self.search(Q, k, params, workers)
        if len(short := np.flatnonzero(indices[:, -1] < 0)):
            widest = params.at(self.max_effort)
            distances[short], indices[short] = self.search(
                Q[short], k, widest, workers.quiet
            )
        return distances, indices

    def accepts(self, new: Matrix) -> bool:
        try:
            if self.lossy_codes is not None:
                self.lossy_codes.check(new)
        except ValueError:
            return False
        return True

    def _unless_stale(self, updated: Self) -> Self | None:
        """None, to be rebuilt, if the codes have gone stale. Without rows, only warn."""
        if self.lossy_codes is None or not updated.lossy_codes.is_stale:
            return updated
        if self.keeps_rows:
            return None
        if not self.lossy_codes.is_stale:
            warnings.warn(
                "Many of the added rows are unlike those that the quantizer was fitted on, "
                "so their codes are poor, and keep_vectors=False left no rows to fit it "
                "again. Fit on a sample that has such rows.",
                stacklevel=8,
            )
        return updated

    def _discounted(
        self, curve: RecallCurve, sample: CalibrationSample, effort: float, workers: Workers
    ) -> RecallCurve:
        """Scale a curve by the recall of the estimates alone, at an ample effort."""
        truth, params = sample.truth[0], SearchParams(effort)
        _, found = sample.search(
            lambda Q, k: self.search_in_full(Q, k, params, workers), truth.shape[1]
        )
        computer = make_computer(self.metric, self.X, sample.queries)
        scale = np.empty((len(curve.ks), 1))
        for row, k in enumerate(curve.ks):
            distances, rows = empty_neighbors(len(truth), k)
            measure_listed(computer, found[:, :k].copy(), distances, rows)
            scale[row] = np.mean(distances <= truth[:, k - 1 : k])
        recalls, bounds = curve.recalls * scale, curve.lower_bounds * scale
        return replace(curve, recalls=recalls, lower_bounds=bounds)
