"""The adapter that makes an index of a user's ``_build`` and ``_candidates``.

Those hooks keep their state on the estimator, which an index never holds. So the
estimator's bound ``_candidates`` comes with each search, as the parameters' options.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._core.distances.computer import make_computer
from .._core.ranking.rerank import measure_listed
from .._core.utils.arrays import Matrix, Neighbors, empty_neighbors
from .._core.utils.atomic import shallow_copy
from .._core.utils.blas import limit_blas
from .._core.utils.threads import Workers
from .._core.versioning import stored
from ._index import BuildContext, Index, SearchParams
from ._tuning import calibrate


@stored("hook_index")
@dataclass(frozen=True, kw_only=True)
class HookIndex(Index):
    greatest_effort: int | None  # None for a searcher without an effort.

    needs_known_values = True  # A user's code may count on bits, or on counts.

    @property
    def max_effort(self) -> int:
        return self.greatest_effort or 1

    def search(
        self, Q: Matrix, k: int, params: SearchParams, workers: Workers
    ) -> Neighbors:
        distances, indices = empty_neighbors(Q.shape[0], k)
        effort = None if self.greatest_effort is None else params.effort

        def solve(part: slice) -> None:
            queries = Q[part]
            candidates = self._propose(params.options, queries, k, effort)
            computer = make_computer(self.metric, self.X, queries)
            measure_listed(computer, candidates, distances[part], indices[part])

        with limit_blas(1):
            workers.map(solve, Q.shape[0], cost=1e5, most=256)
        return distances, indices

    def _propose(
        self, hook: Callable[..., Any], Q: Matrix, k: int, effort: float | None
    ) -> np.ndarray:
        candidates = np.asarray(hook(Q, k, effort))
        if (
            candidates.shape[:-1] != Q.shape[:1]
            or candidates.dtype.kind not in "iu"
            or candidates.max(initial=0) >= self.n_rows
        ):
            raise ValueError(
                f"{hook.__qualname__} must return integers under {self.n_rows}, in one "
                "row for each query."
            )
        return np.sort(candidates.astype(np.int64, order="C"))


def build_from_hooks(searcher: Any, X: Matrix, context: BuildContext) -> HookIndex:
    """The ``_build_index`` of a searcher that has hooks.

    ``_build`` learns from every row that it gets. So the curve comes from an earlier
    build, on a copy of the searcher, without the held-out rows.
    """
    curve = schedule = None
    if context.will_calibrate and context.queries is None:
        held_out = context.held_out[:: 1 + (10 * len(context.held_out) > X.shape[0])]
        copy, rest = shallow_copy(searcher), X[np.delete(np.arange(X.shape[0]), held_out)]
        params = replace(context.params, options=copy._candidates)
        without = replace(context, queries=X[held_out], params=params)
        first = build_from_hooks(copy, rest, without)
        first = calibrate(first, without)
        assert first.curve is not None
        # The greatest effort may grow as the rows do; those that are needed grow slower.
        growth = X.shape[0] / rest.shape[0]
        efforts = first.curve.efforts * growth**0.5
        efforts[-1] *= growth**0.5
        curve, schedule = replace(first.curve, efforts=efforts), first.schedule
        del copy, rest, params, without, first
    with limit_blas(context.workers.n_threads):
        searcher._build(X)
    greatest = searcher._max_effort() if hasattr(searcher, "_effort_name") else None
    return HookIndex(
        X=X, metric=context.metric, curve=curve, schedule=schedule, greatest_effort=greatest
    )
