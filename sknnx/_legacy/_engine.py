"""The side of a searcher that a subclass sees: its hooks, and what surrounds them."""

from __future__ import annotations

import sys
from abc import ABCMeta, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp

from .._core.distances.brute_force import BruteForce
from .._core.distances.computer import make_computer
from .._core.distances.metrics import COMPILED_METRICS, Metric
from .._core.ranking.rerank import measure_listed
from .._core.utils.arrays import Matrix, Neighbors, empty_neighbors
from .._core.utils.blas import limit_blas
from .._core.utils.input_checks import check_rows
from .._core.utils.param_checks import make_workers
from .._core.utils.resources import require_memory
from .._core.utils.threads import Workers
from .._core.versioning import VersionedEstimator

_BATCH_ENTRIES = 2**24


class Engine(VersionedEstimator, metaclass=ABCMeta):
    """Checks input against what a method takes, and turns its search into k results."""

    _metrics: ClassVar[tuple[str, ...]] = COMPILED_METRICS
    _takes_sparse: ClassVar[Any] = False  # Or a property, if parameters decide.
    _uses_blas: ClassVar[bool] = True

    metric: Any
    p: float
    metric_params: dict[str, Any] | None
    n_jobs: int | None
    verbose: bool
    _X: Matrix
    _metric: Metric

    @abstractmethod
    def _build(self, X: Matrix) -> None:
        """Index the validated rows, without writing to them."""

    @property
    @abstractmethod
    def _n_rows(self) -> int:
        """How many rows the index holds."""

    def _candidates(self, Q: Matrix, k: int, effort: Any) -> np.ndarray:
        """Propose rows for each query; repeats and -1 are ignored. Runs on threads."""
        raise NotImplementedError(
            f"{type(self).__name__} must define _candidates or _search."
        )

    def _search(self, Q: Matrix, k: int, effort: Any, workers: Workers) -> Neighbors:
        """Find up to k neighbours with their true distances: by default, re-rank."""
        distances, indices = empty_neighbors(Q.shape[0], k)

        def solve(part: slice) -> None:
            queries = Q[part]
            candidates = self._check_candidates(
                queries, self._candidates(queries, k, effort)
            )
            computer = make_computer(self._metric, self._X, queries)
            measure_listed(computer, candidates, distances[part], indices[part])

        with self._blas_limit(1):
            workers.map(solve, Q.shape[0], cost=1e5, most=256)
        return distances, indices

    def _efforts(self, k: int) -> Iterator[Any]:
        """The effort for k neighbours, and then wider ones for queries that fall short."""
        yield None

    def _check_candidates(self, Q: Matrix, candidates: Any) -> np.ndarray:
        candidates = np.asarray(candidates)
        if (
            candidates.shape[:-1] != Q.shape[:1]
            or candidates.dtype.kind not in "iu"
            or candidates.max(initial=0) >= self._X.shape[0]
        ):
            raise ValueError(
                f"{type(self).__name__}._candidates must return integers under "
                f"{self._X.shape[0]}, in one row for each query."
            )
        return np.sort(candidates.astype(np.int64, order="C"))

    def _neighbors(self, Q: Matrix, k: int, workers: Workers) -> Neighbors:
        """The k neighbours of validated queries, in batches that bound scratch space."""
        n_queries = Q.shape[0]
        workers = workers.stage("searching", n_queries)
        efforts = list(self._efforts(k))
        step = int(_BATCH_ENTRIES / (Q.size / n_queries + (efforts[0] or 0) + 1)) + 1
        if n_queries <= step:
            return self._widening_search(Q, k, efforts, workers)
        distances, indices = empty_neighbors(n_queries, k)
        for first in range(0, n_queries, step):
            part = slice(first, first + step)
            distances[part], indices[part] = self._widening_search(
                Q[part], k, efforts, workers
            )
        return distances, indices

    def _own_neighbors(self, k: int, workers: Workers) -> Neighbors:
        """The k neighbours of every fitted row, among which it may be itself."""
        return self._neighbors(self._X, k, workers)

    def _widening_search(
        self, Q: Matrix, k: int, efforts: list[Any], workers: Workers
    ) -> Neighbors:
        distances, indices = self._search(Q, k, efforts[0], workers)
        short = np.flatnonzero(indices[:, -1] < 0)
        for effort in efforts[1:]:
            if not len(short):
                break
            distances[short], indices[short] = self._search(
                Q[short], k, effort, workers.quiet
            )
            short = short[indices[short, -1] < 0]
        if len(short):
            every_row = BruteForce(self._X, self._metric)
            distances[short], indices[short] = every_row.search(Q[short], k, workers.quiet)
        return distances, indices

    def _exact_neighbors(self, Q: Matrix, k: int, workers: Workers) -> Neighbors:
        return BruteForce.build(self._X, self._metric, workers.quiet).search(Q, k, workers)

    def _workers(self) -> Workers:
        return make_workers(self.n_jobs, self.verbose)

    def _blas_limit(self, n_threads: int) -> AbstractContextManager[None]:
        return limit_blas(n_threads) if self._uses_blas else nullcontext()

    def _check_metric(self) -> Metric:
        metric = Metric.resolve(self.metric, self.p, self.metric_params)
        if metric.name not in self._metrics:
            raise ValueError(
                f"{type(self).__name__} does not take metric={self.metric!r}. It takes "
                f"{', '.join(self._metrics)}. For this one, use "
                f"{_searchers_that(lambda kind: metric.name in kind._metrics)}."
            )
        if metric.params and "callable" not in self._metrics:
            raise ValueError(
                f"{type(self).__name__} does not take metric_params {list(metric.params)}. "
                f"Use {_searchers_that(lambda kind: 'callable' in kind._metrics)}."
            )
        return metric

    def _check_rows(self, X: Any, workers: Workers, reset: bool = False) -> Matrix:
        """Validate data or queries; queries come back in the form of the data."""
        if sp.issparse(X) and not self._takes_sparse:
            raise ValueError(
                f"{type(self).__name__} takes dense data, but X is sparse. Use "
                f"{_searchers_that(lambda kind: kind._takes_sparse is True)}, "
                "or pass X.toarray()."
            )
        X = check_rows(self, X, reset=reset, workers=workers.quiet)
        metric = self._metric
        if metric.name == "precomputed":
            _check_precomputed(X, reset)
            return X
        if sp.issparse(X) and not metric.is_compiled and metric.function is None:
            raise ValueError(f"metric={self.metric!r} takes dense data, but X is sparse.")
        if reset or sp.issparse(X) == sp.issparse(self._X):
            return X
        if sp.issparse(X):
            require_memory(
                X.shape[0] * X.shape[1] * X.dtype.itemsize,
                "Comparing these sparse queries with dense rows",
                "Fit on sparse rows, or pass fewer queries at a time.",
            )
            return X.toarray()
        return sp.csr_array(X if X.dtype == np.float32 else X.astype(float, copy=False))


def _check_precomputed(X: Matrix, is_data: bool) -> None:
    if (X.data if sp.issparse(X) else X).min(initial=0) < 0:
        raise ValueError(
            "Negative values in data: precomputed distances cannot be negative."
        )
    if is_data and X.shape[0] != X.shape[1]:
        raise ValueError(f"Precomputed distances must be square to fit, got {X.shape}.")


def _searchers_that(qualifies: Callable[[type[Engine]], bool]) -> str:
    return " or ".join(
        name
        for name, kind in sorted(vars(sys.modules["sknnx"]).items())
        if isinstance(kind, type) and issubclass(kind, Engine)
        if not kind.__abstractmethods__ and qualifies(kind)
    )
