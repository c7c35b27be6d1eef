"""Exact search by looking at every row."""

from __future__ import annotations

import numpy as np

from .._core.distances.brute_force import BruteForce
from .._core.distances.metrics import ALL_METRICS
from .._core.utils.arrays import Matrix, Neighbors
from .._core.utils.threads import Workers
from ..base import NeighborsSearcher
from ..base._docs import fill_docstring


@fill_docstring
class BruteSearcher(NeighborsSearcher):
    """Exact search under any metric, on dense or sparse rows.

    For Euclidean distance, cosine and inner product it scans one byte a feature, and
    measures only the rows that a rigorous bound on the rounding cannot rule out.

    Parameters
    ----------
    {n_neighbors}
    {metric}
    {output}
    {running}

    Attributes
    ----------
    {fitted}

    Examples
    --------
    >>> from sknnx import BruteSearcher
    >>> BruteSearcher(2).fit([[0, 0], [3, 4], [9, 9]]).kneighbors([[0, 0]])
    (array([[0., 5.]]), array([[0, 1]]))
    """

    _metrics = ALL_METRICS
    _takes_sparse = True
    _uses_blas = False

    def _build(self, X: Matrix) -> None:
        self._rows = BruteForce.build(X, self._metric, self._workers())

    def _search(self, Q: Matrix, k: int, effort: None, workers: Workers) -> Neighbors:
        return self._rows.search(Q, k, workers)

    def _allowed_neighbors(
        self, Q: Matrix, k: int, allowed: np.ndarray, workers: Workers, must_try: bool
    ) -> Neighbors:
        return self._rows.search(Q, k, workers.stage("searching", Q.shape[0]), allowed)

    def _exact_neighbors(self, Q: Matrix, k: int, workers: Workers) -> Neighbors:
        return self._rows.search(Q, k, workers)
