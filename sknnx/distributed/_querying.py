"""A query goes to every shard, and the k nearest of their k nearest are its answer."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._core.utils.arrays import (
    Matrix,
    Neighbors,
    empty_neighbors,
    row_norms,
    stack_rows,
)
from .._core.utils.threads import Workers
from .._legacy import NeighborsSearcher
from .._legacy._filtering import check_mask
from ..base._results import drop_self
from . import _shard
from ._shard_set import Change, ShardRequest, ShardSet

_BATCH_BYTES = 2**26


@dataclass(frozen=True)
class _OwnRows:
    """Fitted rows as queries. They stay on the workers until their batch is due."""

    indices: np.ndarray
    n_features: int
    dtype: np.dtype

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.indices), self.n_features

    def __getitem__(self, rows: Any) -> _OwnRows:
        return replace(self, indices=self.indices[rows])


class _Querying(NeighborsSearcher):
    """Sends the searches that the base class asks for to the shards."""

    searcher: Any
    client: Any
    _fleet: ShardSet

    @property
    def _has_vectors(self) -> bool:
        return getattr(self.searcher, "keep_vectors", True)

    def _ask(
        self,
        tasks: Mapping[int, Callable[..., Any]],
        changes: dict[int, Change] | None = None,
    ) -> list[Any]:
        if not tasks:
            return []
        fleet, searcher = self._fleet, self.searcher
        names = (
            "n_neighbors",
            "n_jobs",
            "target_recall",
            getattr(searcher, "_effort_name", ""),
        )
        known = fleet.template.get_params(deep=False).keys() & searcher.get_params().keys()
        settings = {name: getattr(searcher, name) for name in names if name in known}
        client = fleet.connection.open(self.client)
        return ShardRequest(fleet, client, self._id_map.live, settings).ask(tasks, changes)

    def _ask_all(self, task: Callable[..., Any]) -> list[Any]:
        return self._ask(dict.fromkeys(self._fleet.numbers, task))

    def _check_queries(self, X: Any) -> tuple[Matrix, Workers]:
        if X is not None:
            return super()._check_queries(X)
        return self._own_rows(), self._workers()

    def _own_rows(self) -> _OwnRows:
        return _OwnRows(self.live_indices_, self.n_features_in_, self._X.dtype)

    def _own_neighbors(self, k: int, workers: Workers) -> Neighbors:
        return self._live_neighbors(self._own_rows(), k, None, workers)

    def _masked_neighbors(
        self, Q: Matrix, k: int, allowed: Any, skip_self: bool, workers: Workers
    ) -> Neighbors:
        """Masks for each query travel with them: a round trip for each would be slow."""
        masks = check_mask(allowed, Q.shape[0], self.n_samples_fit_)
        if masks.ndim == 1:
            return super()._masked_neighbors(Q, k, masks, skip_self, workers)
        found = self._live_neighbors(Q, k + skip_self, masks, workers)
        if skip_self:
            found = drop_self(found, Q.indices)
        if len(short := np.flatnonzero(found[1][:, -1] < 0)):
            raise ValueError(
                f"n_neighbors = {k}, but allowed leaves a query only "
                f"{np.count_nonzero(found[1][short[0]] >= 0)} rows. Lower n_neighbors, or "
                "allow more rows."
            )
        return found

    def _live_neighbors(
        self,
        Q: Matrix,
        k: int,
        allowed: np.ndarray | None,
        workers: Workers,
        exact: bool = False,
    ) -> Neighbors:
        if exact and not self._has_vectors:
            raise ValueError(
                "score needs the fitted rows, which keep_vectors=False dropped. Read "
                "estimated_recall_, or fit with keep_vectors=True."
            )
        fleet, (distances, indices) = self._fleet, empty_neighbors(Q.shape[0], k)
        is_each = allowed is not None and allowed.ndim == 2
        row_bytes = 16 * k * len(fleet.numbers) + is_each * self.n_samples_fit_
        for part, queries in self._batches(Q, row_bytes):
            mask, tasks = allowed[part] if allowed is not None and is_each else allowed, {}
            for number in fleet.numbers:
                bits = None if mask is None else fleet.recipes[number].pack(mask)
                tasks[number] = partial(_shard.search, queries, k, bits, exact)
            distances[part], indices[part] = _merge(self._ask(tasks), k)
        return distances, indices

    def _batches(self, Q: Matrix, row_bytes: float) -> Iterator[tuple[slice, Matrix]]:
        """The queries in parts of bounded size, fetched if they are fitted rows."""
        width = min(Q.shape[1], 1024) if sp.issparse(self._X) else Q.shape[1]
        step = int(_BATCH_BYTES / (row_bytes + 8 * width)) + 1
        for first in range(0, Q.shape[0], step):
            part = slice(first, first + step)
            yield part, self._fetch(Q.indices[part]) if type(Q) is _OwnRows else Q[part]

    def _fetch(self, indices: np.ndarray) -> Matrix:
        tasks, order = {}, []
        for number, recipe in enumerate(self._fleet.recipes):
            if len(places := np.flatnonzero(recipe.places(indices) >= 0)):
                tasks[number] = partial(_shard.read_rows, indices[places])
                order.append(places)
        return stack_rows(self._ask(tasks))[np.argsort(np.concatenate(order))]

    def _graph(self, Q: Matrix, found: Neighbors, mode: str) -> Any:
        if type(Q) is _OwnRows and self._metric.name == "inner_product":
            norms = np.concatenate([row_norms(rows) for _, rows in self._batches(Q, 0)])
            Q = norms[:, None].astype(np.float32 if Q.dtype == np.float32 else float)
        return super()._graph(Q, found, mode)


def _merge(parts: list[Neighbors], k: int) -> Neighbors:
    """Shards' indices interleave once rows are added, so ties need them as a key."""
    distances, indices = map(np.hstack, zip(*parts, strict=True))
    order = np.lexsort((indices, distances))[:, :k]
    return np.take_along_axis(distances, order, 1), np.take_along_axis(indices, order, 1)
