"""What searchers on lossy codes share: ``keep_vectors``, and the promises it weakens."""

from __future__ import annotations

import warnings
from abc import abstractmethod
from dataclasses import replace
from math import ceil
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.base import clone

from .._core.distances.brute_force import BruteForce
from .._core.distances.computer import make_computer
from .._core.ranking.rerank import measure_listed
from .._core.ranking.row_filter import RowFilter
from .._core.utils.arrays import Matrix, Neighbors, empty_neighbors, stack_rows
from .._core.utils.atomic import atomic
from .._core.utils.param_checks import check_flag, check_share
from .._core.utils.threads import Workers
from .._legacy import ApproximateSearcher
from .._legacy._approximate import Trial, effort_ladder
from .._legacy._id_map import IdMap
from .._legacy._recall_curve import RecallCurve
from ..base._results import drop_self
from ._generic_codes import EncodedRows
from ._quantized_lists import QuantizedLists

_BATCH_SIZE = 2**12  # Each query may have a route through every list.


def trial_ks(n_neighbors: int, largest: int) -> np.ndarray:
    """The numbers of neighbours to keep a curve for, when each comes free."""
    own = np.minimum([n_neighbors, n_neighbors + 1], largest)
    return np.union1d(effort_ladder(largest, 1.6), own)


class LossySearcher(ApproximateSearcher):
    """A searcher that can forget the rows once it has their codes."""

    keep_vectors: bool
    _has_vectors = True

    @property
    def _lossy_codes(self) -> EncodedRows | QuantizedLists | None:
        """The encoder's codes, if it has an encoder."""
        return None

    @abstractmethod
    def _search(
        self,
        Q: Matrix,
        k: int,
        effort: float,
        workers: Workers,
        row_filter: RowFilter | None = None,
    ) -> Neighbors:
        """At the greatest effort, the sieve's reach must not matter."""

    def _fit(self, X: Matrix, queries: Matrix | None) -> None:
        self._has_vectors = check_flag("keep_vectors", self.keep_vectors)
        # Only inner product has an objective that depends on the queries.
        self._typical_queries = queries if self._metric.name == "inner_product" else None
        super()._fit(X, queries)
        del self._typical_queries
        if not self._has_vectors:  # Queries still take their form from these no rows.
            self._X = X[:0] if sp.issparse(X) else np.empty((0, X.shape[1]), X.dtype)
            self._strangers, self._queries = np.empty(0, np.int64), None

    @property
    def _can_rebuild(self) -> bool:
        return self._has_vectors

    def _is_due(self) -> bool:
        """Rows that the encoder refuses must not wait, to fail some later call."""
        if super()._is_due():
            return True
        codes, buffers = self._lossy_codes, self._id_map.buffers
        if codes is None or not buffers or buffers[-1].codes is not None:
            return False
        try:
            codes.check(buffers[-1].X)
        except ValueError:
            return True
        return False

    def _follow(self, kept: np.ndarray, new: Matrix) -> bool:
        return super()._follow(kept, new) and not self._has_stale_codes()

    def _absorb(self, changes: IdMap) -> None:
        if self._has_vectors or (codes := self._lossy_codes) is None:
            super()._absorb(changes)
            return
        kept, is_live = np.split(changes.kept, [changes.n_indexed])
        new = stack_rows([self._X, *(buffer.X for buffer in changes.buffers)], is_live)
        if not self._update(kept, new):
            codes.check(new)  # Nothing else keeps codes from following.
        if self._has_stale_codes() and not codes.is_stale:
            warnings.warn(
                "Many of the added rows are unlike those that the quantizer was fitted on, "
                "so their codes are poor, and keep_vectors=False left no rows to fit it "
                "again. Fit on a sample that has such rows.",
                stacklevel=5,
            )

    def _has_stale_codes(self) -> bool:
        return self._lossy_codes is not None and self._lossy_codes.is_stale

    def _scan_allowed(
        self, Q: Matrix, k: int, allowed: np.ndarray, workers: Workers
    ) -> Neighbors:
        if self._has_vectors:
            return super()._scan_allowed(Q, k, allowed, workers)
        row_filter, effort = RowFilter(allowed, len(allowed)), self._max_effort()
        parts = [
            self._search(Q[first : first + _BATCH_SIZE], k, effort, workers, row_filter)
            for first in range(0, Q.shape[0], _BATCH_SIZE)
        ]
        return np.vstack([part[0] for part in parts]), np.vstack(
            [part[1] for part in parts]
        )

    def _nested(self, estimator: Any) -> Any:
        """A clone that runs on this searcher's threads, and by default from its seed."""
        estimator = clone(estimator)
        params = estimator.get_params(deep=False)
        if "n_jobs" in params:
            estimator.set_params(n_jobs=self.n_jobs)
        if params.get("random_state", 0) is None:
            estimator.set_params(random_state=self._seed)
        return estimator

    @atomic
    def fit_transform(self, X: Any, y: Any = None, **fit_params: Any) -> Any:
        if check_flag("keep_vectors", self.keep_vectors):
            return super().fit_transform(X, y, **fit_params)
        Q, workers = self.fit(X, y, **fit_params)._check_queries(X)
        return self._own_graph(Q, self._kneighbors(Q, self._row_length(), False, workers))

    def score(self, X: Any, y: Any = None) -> float:
        self._require_vectors("score", "Read estimated_recall_")
        return super().score(X, y)

    def _check_queries(self, X: Any) -> tuple[Matrix, Workers]:
        if X is None:
            self._require_vectors("Querying with X=None", "Pass the rows as X")
        return super()._check_queries(X)

    def _require_vectors(self, what: str, remedy: str) -> None:
        if not self._has_vectors:
            raise ValueError(
                f"{what} needs the fitted rows, which keep_vectors=False dropped. "
                f"{remedy}, or fit with keep_vectors=True."
            )

    def _exact_by_slabs(self, Q: Matrix, k: int, workers: Workers) -> Neighbors:
        """Exact search that never holds an index of all the rows."""
        every_row = np.ones(self._X.shape[0], bool)
        return BruteForce(self._X, self._metric).search(Q, k, workers.quiet, every_row)

    def _discount(
        self, curve: RecallCurve, trial: Trial, effort: float, workers: Workers
    ) -> RecallCurve:
        """Scale a curve by the recall of the estimates alone, at an ample effort."""
        Q, truth, is_indexed = trial.queries, trial.truth[0], trial.own_rows is not None
        efforts = [effort, self._max_effort()]
        found = self._widening_search(Q, truth.shape[1] + is_indexed, efforts, workers)
        if trial.own_rows is not None:
            found = drop_self(found, trial.own_rows)
        computer, shares = (
            make_computer(self._metric, self._X, Q),
            np.empty((len(curve.ks), 1)),
        )
        for row, k in enumerate(curve.ks):
            distances, rows = empty_neighbors(len(truth), k)
            measure_listed(computer, found[1][:, :k].copy(), distances, rows)
            shares[row] = np.mean(distances <= truth[:, k - 1 : k])
        return replace(
            curve, recalls=curve.recalls * shares, assured=curve.assured * shares
        )

    def _calibrated_effort(self, k: int) -> float:
        if self._has_vectors or self._curve is None:
            return super()._calibrated_effort(k)
        curve, target = self._curve, check_share("target_recall", self.target_recall)
        best = curve.recall_at(curve.efforts[-1], k)
        if best < target:
            warnings.warn(
                f"target_recall={target} is out of reach: these codes alone find "
                f"{best:.3f}. Use longer codes or keep_vectors=True, or lower "
                "target_recall.",
                stacklevel=2,
            )
            target *= best  # The greatest effort would buy next to nothing more.
        return ceil(curve.least_effort(target, k) / self._effort_step) * self._effort_step
