"""Filtered search: which rows a search may return."""

from typing import NamedTuple

import numpy as np

from ..utils.arrays import Neighbors


class RowFilter(NamedTuple):
    """The allowed rows among each query's ``n_fetched`` nearest, allowed or not.

    An approximate search knows how much effort finds a query's nearest rows, but not how
    much finds allowed rows that lie beyond them. So it over-fetches and filters, and
    returns fewer than k rather than fill up with whatever rows it visited.
    """

    allowed: np.ndarray
    n_fetched: int

    def keep(self, found: Neighbors, k: int) -> Neighbors:
        """The first k allowed of each query's neighbours."""
        passes = self.allowed[found[1]] & (found[1] >= 0)
        order = np.argsort(~passes, axis=1, kind="stable")[:, :k]
        distances, indices, passes = (
            np.take_along_axis(array, order, axis=1) for array in (*found, passes)
        )
        return np.where(passes, distances, np.inf), np.where(passes, indices, -1)
