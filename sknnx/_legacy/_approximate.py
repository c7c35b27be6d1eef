"""``target_recall``: the least effort that meets it, measured on held-out rows."""

from __future__ import annotations

import warnings
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import ceil
from typing import Any, ClassVar

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._core.utils.arrays import Matrix, Neighbors
from .._core.utils.atomic import unfitted_copy
from .._core.utils.param_checks import (
    check_count,
    check_real,
    check_share,
    draw_seed,
    is_auto,
    keep_parameters,
)
from .._core.utils.threads import Workers
from ..base._docs import fill_docstring
from ..base._results import drop_self
from ._id_map import IdMap
from ._recall_curve import RecallCurve
from ._searcher import NeighborsSearcher

_N_SAMPLES = 2500
_LARGEST_K = 64
_SHARE_TO_RECALIBRATE = 1 / 8


@dataclass(frozen=True)
class Trial:
    """Sample queries with their true neighbours."""

    queries: Matrix
    truth: Neighbors
    own_rows: np.ndarray | None = None  # Where they are in the index, if they are.


@fill_docstring
class ApproximateSearcher(NeighborsSearcher):
    """Base class of the searchers that trade recall for effort.

    A subclass has one effort parameter, whose default is "auto", and names it in
    ``_effort_name``. It supplies ``_max_effort`` beside the hooks of
    `NeighborsSearcher`. `fit` measures recall against effort and keeps the curve.

    Parameters
    ----------
    {n_neighbors}
    {metric}
    {output}
    {target_recall}
    {random_state}
    {running}

    Attributes
    ----------
    {estimated_recall}
    {fitted}
    """

    _effort_name: ClassVar[str]
    _effort_step: ClassVar[float] = 1
    # True if `_build` files the `_held_out` rows without learning from them, so that
    # they can query the finished index as strangers. Otherwise it is built twice.
    _holds_out: ClassVar[bool] = False
    _unreachable_remedy: ClassVar[str] = "Build a larger index"

    target_recall: float
    random_state: Any
    _curve: RecallCurve | None
    _strangers: np.ndarray  # A fair sample of the rows, that nothing was learned from.
    _n_changed: int  # Rows that came or went since the last calibration.

    def __init__(
        self,
        n_neighbors: int = 5,
        *,
        metric: Any = "euclidean",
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

    @abstractmethod
    def _max_effort(self) -> int:
        """The effort beyond which the built index has nothing more to give."""

    @property
    def estimated_recall_(self) -> float:
        effort = self._effort(self.n_neighbors)
        if self._curve is None:
            return float("nan")
        return self._curve.recall_at(effort, min(self.n_neighbors, self._n_rows))

    def _rng(self, stream: int = 1) -> np.random.Generator:
        """A generator that follows from ``random_state``; each stream is independent."""
        return np.random.default_rng([self._seed, stream])

    def _held_out(self) -> np.ndarray:
        n = self._X.shape[0]
        return np.sort(self._rng(0).choice(n, min(n // 5, _N_SAMPLES), replace=False))

    def _fixed_effort(self) -> float | None:
        name = self._effort_name
        effort = getattr(self, name)
        if is_auto(effort):
            return None
        check = check_count if self._effort_step == 1 else check_real
        return check(name, effort, 1, or_auto=True)

    def _effort(self, k: int) -> float:
        """The effort that the parameters now ask for, for k neighbours."""
        if "_curve" not in vars(self):
            check_is_fitted(self, "_curve")
        effort = self._fixed_effort()
        if effort is None:
            effort = self._calibrated_effort(min(k, self._n_rows))
        effort = min(effort, self._max_effort())
        return int(effort) if effort == int(effort) else effort

    def _calibrated_effort(self, k: int) -> float:
        name, target = self._effort_name, check_share("target_recall", self.target_recall)
        if self._curve is None:
            raise ValueError(
                f'{name}="auto" needs a calibration, which fit skipped because {name} '
                "was a number. Call fit again."
            )
        effort = self._curve.least_effort(target, k)
        if effort >= self._curve.efforts[-1]:
            best = self._curve.recall_at(effort, k)
            if best < target:
                warnings.warn(
                    f"target_recall={target} is out of reach: {type(self).__name__} finds "
                    f"{best:.3f} at its greatest {name}. {self._unreachable_remedy}, "
                    "lower target_recall, or use BruteSearcher.",
                    stacklevel=2,
                )
        return ceil(effort / self._effort_step - 1e-9) * self._effort_step

    def _efforts(self, k: int) -> Iterator[float]:
        effort, greatest = self._effort(k), self._max_effort()
        while effort < greatest:
            yield effort
            effort = 2 * ceil(effort)
        yield greatest

    def _search_cost(self, k: int) -> float:
        return super()._search_cost(k) * (self._effort(k) / self._max_effort()) ** 0.5

    def _fit(self, X: Matrix, queries: Matrix | None) -> None:
        check_share("target_recall", self.target_recall)
        self._seed, self._curve = draw_seed(self.random_state), None
        if queries is not None:
            n_queries, rng = queries.shape[0], self._rng(0)
            queries = queries[np.sort(rng.permutation(n_queries)[: 2 * _N_SAMPLES])]
        held_out = self._strangers = self._held_out()
        self._queries, self._n_changed = queries, 0
        if self._fixed_effort() is not None:
            self._build(X)
            return
        if queries is not None:
            self._build_and_calibrate(queries)
        elif not len(held_out):
            self._build(X)
            greatest, certain = np.array([self._max_effort()]), np.ones((1, 1))
            self._curve = RecallCurve(np.array([1]), greatest, certain, certain)
        else:
            self._calibrate_on_held_out(X, held_out)
        self._effort(self.n_neighbors)  # Warns now if the target is out of reach.

    def _calibrate_on_held_out(self, X: Matrix, held_out: np.ndarray) -> None:
        """Index all of X, and set ``_curve`` from rows that were strangers to the index.

        An index that can take rows late overrides this, to be built only once.
        """
        if self._holds_out:
            self._build_and_calibrate(X[held_out], held_out)
            return
        rest = unfitted_copy(self)
        held_out = held_out[:: 1 + (10 * len(held_out) > X.shape[0])]
        rest._X = X[np.delete(np.arange(X.shape[0]), held_out)]
        rest._open(IdMap.of(rest._X, self._metric))
        rest.n_features_in_ = X.shape[1]
        rest._build_and_calibrate(X[held_out])
        curve, growth = rest._curve, X.shape[0] / rest._X.shape[0]
        del rest
        self._build(X)
        self._curve = replace(curve, efforts=curve.efforts * growth)

    def _build_and_calibrate(
        self, queries: Matrix, own_rows: np.ndarray | None = None
    ) -> None:
        self._build(self._X)
        self._calibrate(queries, own_rows)

    def _follow(self, kept: np.ndarray, new: Matrix) -> bool:
        n_kept, n_new = int(np.count_nonzero(kept)), new.shape[0]
        # New rows join the sample at the rate that the old ones are in it.
        old = (kept.cumsum() - 1)[self._strangers[kept[self._strangers]]]
        rng = np.random.default_rng([self._seed, self._id_map.n_given, n_kept])
        fresh = np.flatnonzero(rng.random(n_new) * n_kept < len(old)) + n_kept
        self._strangers = np.sort(rng.permutation(np.r_[old, fresh])[:_N_SAMPLES])
        self._n_changed += len(kept) - n_kept + n_new
        is_due = self._has_changed_much and self._curve is not None and self._can_rebuild
        if is_due and 2 * len(self._strangers) <= len(self._held_out()):
            return False  # Too few strangers are left to calibrate on.
        if not self._update(kept, new):
            return False
        if is_due:
            self._recalibrate()
            self._n_changed = 0
            self._effort(self.n_neighbors)  # Warns now if the target is out of reach.
        return True

    @property
    def _has_changed_much(self) -> bool:
        return self._n_changed > _SHARE_TO_RECALIBRATE * self._n_rows

    def _recalibrate(self) -> None:
        """Set ``_curve`` anew for an index that has been updated."""
        if self._queries is None:
            self._calibrate(self._X[self._strangers], self._strangers)
        else:
            self._calibrate(self._queries, None)

    def _calibrate(self, queries: Matrix, own_rows: np.ndarray | None) -> None:
        workers, is_indexed = self._workers(), own_rows is not None
        k = min(max(self.n_neighbors + 1, _LARGEST_K), self._X.shape[0] - is_indexed)
        truth = self._sample_neighbors(queries, k + is_indexed, workers)
        if own_rows is not None:
            truth = drop_self(truth, own_rows)
        self._curve = self._measure_curve(Trial(queries, truth, own_rows), workers.quiet)

    def _sample_neighbors(self, Q: Matrix, k: int, workers: Workers) -> Neighbors:
        """The truth that calibration measures against."""
        return self._exact_neighbors(Q, k, workers.stage("calibrating", Q.shape[0]))

    def _measure_curve(self, trial: Trial, workers: Workers) -> RecallCurve:
        """Search with the sample at a ladder of efforts."""
        largest_k = trial.truth[0].shape[1]
        ks = np.unique(np.minimum([1, 4, 16, self.n_neighbors, largest_k], largest_k))
        efforts = effort_ladder(self._max_effort(), 1.3)
        samples = (self._climb(trial, int(k), efforts, workers) for k in ks)
        return RecallCurve.from_samples(ks, efforts, samples)

    def _climb(
        self, trial: Trial, k: int, efforts: np.ndarray, workers: Workers
    ) -> np.ndarray:
        """Each sample query's recall at each effort."""
        # A query with many neighbours says more, and costs more, so fewer will do.
        step = trial.queries.shape[0] // max(40_000 // k, 100) + 1
        queries, kth = trial.queries[::step], trial.truth[0][::step, k - 1 : k]
        recalls = np.empty((len(kth), len(efforts)))
        for column, effort in enumerate(efforts.tolist()):
            if trial.own_rows is None:
                found = self._search(queries, k, effort, workers)
            else:
                found = self._search(queries, k + 1, effort, workers)
                found = drop_self(found, trial.own_rows[::step])
            hits = found[0] <= kth
            recalls[:, column:] = hits.mean(axis=1, keepdims=True)
            if hits.mean() >= max(0.999, self.target_recall):
                # The rest of the ladder is dear; take the top to find them all.
                recalls[:, -1] = 1 if column + 1 < len(efforts) else recalls[:, -1]
                break
        return recalls


def effort_ladder(greatest: int, ratio: float) -> np.ndarray:
    """Whole efforts from 1 to the greatest, each about ``ratio`` times the last."""
    n_steps = ceil(np.log(greatest) / np.log(ratio)) + 1
    return np.unique(np.geomspace(1, greatest, n_steps).round().astype(int))
