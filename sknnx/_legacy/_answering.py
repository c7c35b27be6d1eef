"""From the arguments of a query to its neighbours, by their indices."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._core.utils.arrays import Matrix, Neighbors, row_norms
from .._core.utils.atomic import on_snapshot
from .._core.utils.param_checks import check_count, check_real
from .._core.utils.resources import require_memory
from .._core.utils.threads import Workers
from ..base._results import drop_self, to_graph, within_radius
from ._filtering import by_mask, check_mask
from ._updating import Updating


class Answering(Updating):
    n_neighbors: int
    radius: float

    def _shortcut(self, X: Any, k: Any) -> Neighbors | None:
        """Answer a call whose arguments are plainly valid, or leave it to the checks.

        Nothing is validated yet, and another thread may refit: read the state only once.
        """
        return None

    @on_snapshot
    def _checked_neighbors(self, X: Any, k: Any, allowed: Any) -> Neighbors:
        Q, workers = self._check_queries(X)
        return self._kneighbors(Q, k, X is None, workers, allowed=allowed)

    def _require_fit(self) -> None:
        if "n_samples_fit_" not in vars(self):
            check_is_fitted(self, "n_samples_fit_")

    def _check_queries(self, X: Any) -> tuple[Matrix, Workers]:
        self._require_fit()
        workers = self._workers()
        if X is None:
            return self._id_map.rows(self._X), workers
        return self._check_rows(X, workers), workers

    def _check_radius(self, radius: float | None) -> float:
        least = -np.inf if self._metric.name == "inner_product" else 0
        return check_real("radius", self.radius if radius is None else radius, least)

    def _check_count(self, k: int | None, skip_self: bool) -> int:
        k = check_count("n_neighbors", self.n_neighbors if k is None else k)
        if k + skip_self > (n := self._id_map.n_live):
            hint = " (a row is not its own neighbour)" if skip_self else ""
            if k == self.n_neighbors + 1:
                hint = (
                    hint or f" (a distance graph stores n_neighbors={k - 1} and one more)"
                )
            raise ValueError(
                f"Expected n_neighbors {'<' if skip_self else '<='} n_samples_fit, but "
                f"n_neighbors = {k} and n_samples_fit = {n}{hint}. Lower n_neighbors."
            )
        return k

    def _kneighbors(
        self,
        Q: Matrix,
        k: int | None,
        are_own: bool,
        workers: Workers,
        keep_self: bool = False,
        allowed: Any = None,
    ) -> Neighbors:
        skip_self = are_own and not keep_self
        k, id_map = self._check_count(k, skip_self), self._id_map
        require_memory(
            32 * Q.shape[0] * k,
            f"{k:,} neighbours for each of {Q.shape[0]:,} queries",
            "Lower n_neighbors, or pass fewer queries at a time.",
        )
        if allowed is not None:
            found = self._masked_neighbors(Q, k, allowed, skip_self, workers)
        elif are_own and id_map.is_settled:
            distances, rows = self._own_neighbors(k + skip_self, workers)
            found = distances, id_map.name(rows)
        else:
            found = self._live_neighbors(Q, k + skip_self, None, workers)
        if skip_self and allowed is None:
            found = drop_self(found, id_map.live_indices())
        if self._metric.name == "precomputed" and found[1].min() < 0:
            raise ValueError(
                f"{k} neighbors per sample are required, but a row of the precomputed "
                f"graph stores only {(found[1] >= 0).sum(axis=1).min()}."
            )
        return found

    def _masked_neighbors(
        self, Q: Matrix, k: int, allowed: Any, skip_self: bool, workers: Workers
    ) -> Neighbors:
        id_map, masks = self._id_map, check_mask(allowed, Q.shape[0], self.n_samples_fit_)
        own = id_map.live_indices() if skip_self else None

        def search(queries: Any, mask: np.ndarray, workers: Workers) -> Neighbors:
            is_among = own is not None and bool(mask[own[queries]].any())
            if (n := np.count_nonzero(id_map.passing(mask)) - is_among) < k:
                raise ValueError(
                    f"n_neighbors = {k}, but allowed leaves a query only {n} rows. Lower "
                    "n_neighbors, or allow more rows."
                )
            found = self._live_neighbors(Q[queries], k + is_among, mask, workers)
            return drop_self(found, own[queries]) if own is not None and is_among else found

        if masks.ndim == 1:
            return search(slice(None), masks, workers)
        return by_mask(search, masks, k, workers)

    def _within(
        self, Q: Matrix, radius: float, skip_self: bool, workers: Workers
    ) -> Neighbors:
        id_map = self._id_map
        found = None
        if id_map.is_settled:
            found = self._radius_neighbors(Q, radius, skip_self, workers)
        if found is None:
            return within_radius(
                lambda rows, k: self._live_neighbors(Q[rows], k, None, workers),
                Q.shape[0],
                id_map.n_live,
                radius,
                id_map.live_indices() if skip_self else None,
            )
        if id_map.indexed is not None:
            for query, rows in enumerate(found[1]):
                found[1][query] = id_map.indexed[rows]
        return found

    def _radius_neighbors(
        self, Q: Matrix, radius: float, skip_self: bool, workers: Workers
    ) -> Neighbors | None:
        """Search by radius, if the index has its own way to. It answers by positions."""
        return None

    def _graph(self, Q: Matrix, found: Neighbors, mode: str) -> Any:
        if found[1].ndim == 2:
            lengths = np.full(len(found[1]), found[1].shape[1])
            values, indices = found[0].ravel(), found[1].ravel()
        else:
            lengths = np.array([len(row) for row in found[1]])
            values, indices = np.concatenate(found[0]), np.concatenate(found[1])
        if mode == "connectivity":
            values = np.ones_like(values)
        elif self._metric.name == "inner_product":
            ceilings = np.repeat(row_norms(Q) * self._id_map.largest_norm, lengths)
            values = np.maximum(values + ceilings, 0)
        dtype = np.float32 if Q.dtype == np.float32 else np.float64
        return to_graph(values, indices, lengths, self.n_samples_fit_, dtype)
