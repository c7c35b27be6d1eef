"""Growing and shrinking: changes wait in the ledger until it pays to settle them.

Settling takes time in proportion to all the rows, so it waits for a share of them to
change. It makes new arrays and never writes to old ones, which may be mapped from a file
or in use by a query.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._core.utils.arrays import Matrix, Neighbors, merge_neighbors
from .._core.utils.threads import Workers
from ._filtering import Sifting
from ._id_map import IdMap

_SHARE_TO_UPDATE = 1 / 256
_SHARE_TO_REBUILD = 1 / 8
_ALWAYS_UPDATED = 2**16  # An index of so few entries follows every change at once.
_GREATEST_GROWTH = 4  # Its shape was chosen for the size that it was built at.


class Updating(Sifting):
    n_samples_fit_: int
    _id_map: IdMap
    _queries: Matrix | None = None  # The typical queries that `fit` was given.

    def _update(self, kept: np.ndarray, new: Matrix) -> bool:
        """Follow a change in place, or return False to be rebuilt.

        ``_X`` is by now the rows at the ``kept`` positions, followed by ``new``.
        """
        return False

    @property
    def _n_rows(self) -> int:
        return self._id_map.n_indexed

    @property
    def _can_rebuild(self) -> bool:
        """False if the rows were dropped. Such a searcher has its own `_absorb`."""
        return True

    def _fit(self, X: Matrix, queries: Matrix | None) -> None:
        self._build(X)

    def _commit(self, id_map: IdMap) -> None:
        """Take over a ledger with changes, and settle them if it is time."""
        self._open(id_map)
        workers = self._workers()
        if id_map.n_live and self._metric.name != "precomputed" and self._is_due():
            self._id_map = id_map.settled()
            with self._blas_limit(workers.n_threads):
                self._absorb(id_map)
        else:
            self._id_map = id_map.searchable(workers.quiet)

    def _open(self, id_map: IdMap) -> None:
        self._id_map = id_map
        self.n_samples_fit_ = self._n_features_out = id_map.n_given

    def _is_due(self) -> bool:
        n_pending, n = self._id_map.n_pending, self._n_rows
        if type(self)._update is Updating._update:
            return n_pending > _SHARE_TO_REBUILD * n
        is_small = n * (self._X.shape[1] + 8) <= _ALWAYS_UPDATED
        return n_pending > (0 if is_small else _SHARE_TO_UPDATE * n)

    def _absorb(self, changes: IdMap) -> None:
        """Make the index hold the live rows. ``_ledger`` is settled already."""
        self._X, kept = changes.rows(self._X), changes.kept[: changes.n_indexed]
        growth = self._n_rows / changes.n_built
        is_alike = kept.any() and 1 / _GREATEST_GROWTH < growth < _GREATEST_GROWTH
        if not (is_alike and self._follow(kept, self._X[np.count_nonzero(kept) :])):
            self._id_map = replace(self._id_map, n_built=self._n_rows)
            self._fit(self._X, self._queries)

    def _follow(self, kept: np.ndarray, new: Matrix) -> bool:
        """`_update`, and whatever else has to keep up with it."""
        return self._update(kept, new)

    def _live_neighbors(
        self,
        Q: Matrix,
        k: int,
        allowed: np.ndarray | None,
        workers: Workers,
        exact: bool = False,
    ) -> Neighbors:
        """The k nearest of the live, allowed rows, by their indices. There must be k."""
        id_map, found = self._id_map, []
        passing = id_map.passing(allowed)
        mask, count = _part(passing, 0, id_map.n_indexed, k)
        if count:
            if mask is None:
                search = self._exact_neighbors if exact else self._neighbors
                distances, rows = search(Q, count, workers)
            elif exact:
                distances, rows = self._scan_allowed(Q, count, mask, workers)
            else:
                distances, rows = self._allowed_neighbors(
                    Q, count, mask, workers, must_try=allowed is None
                )
            found.append((distances, id_map.name(rows)))
        first, shift = id_map.n_indexed, id_map.n_given - id_map.n_slots
        for buffer in id_map.buffers:
            mask, count = _part(passing, first, buffer.X.shape[0], k)
            if count:
                distances, rows = buffer.search(Q, count, workers.quiet, mask)
                found.append((distances, rows + first + shift))
            first += buffer.X.shape[0]
        return merge_neighbors(found, k)


def _part(
    passing: np.ndarray | None, first: int, size: int, k: int
) -> tuple[np.ndarray | None, int]:
    """The mask of some slots, or None if all pass; and how many of k they can supply."""
    if passing is None:
        return None, min(size, k)
    mask = passing[first : first + size]
    count = int(np.count_nonzero(mask))
    return None if count == size else mask, min(count, k)
