"""Adaptive effort: how much more a query needs when it proves to lie far from the rows.

One effort for all queries meets the target only on queries like the calibration sample.
Others, such as words against sentences or images of a new kind, need many times as much.
They give themselves away by the mean distance to the neighbours that a first search finds.
So calibration also measures out-of-distribution queries of a few kinds, ever farther out,
and a query that is past the usual distances is searched again, with an effort between
theirs::

    effort
      ^                      ___o  kind 3
      |              ___o---'
      |          __o'  kind 2
      |        _/ kind 1
      |-------o usual
      +---------------------------> mean distance to the k neighbours found

The same mends a sample that copies flatter: new rows lie farther out than all of it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._core.utils.arrays import Matrix, row_norms
from .._core.versioning import stored
from ._recall_curve import RecallCurve

_STEP = 2.5  # Efforts rise by this factor, so that a batch falls into a few groups.


def positive_distances(
    distances: np.ndarray, Q: Matrix, largest_norm: float | None
) -> np.ndarray:
    """Inner products come with the rows' largest norm, and get a zero and a scale."""
    if largest_norm is None:
        return distances
    norms = row_norms(Q)[:, None]
    return (distances / np.where(norms > 0, norms, 1) + largest_norm).clip(0)


@stored("effort_schedule")
@dataclass(frozen=True)
class EffortSchedule:
    """Column k - 1 of ``distances`` has mean distances to k neighbours.

    Its first row is where the usual queries end, and its last where all that was measured
    does. Between them is a row for each of the ``curves``.
    """

    distances: np.ndarray
    curves: tuple[RecallCurve, ...]
    largest_norm: float | None
    # Rows that came after the build may be on a topic that the index serves badly.
    first_added: int
    n_added: int = 0  # How many there were when their curve was measured.
    added_curve: RecallCurve | None = None

    def distances_at(self, k: int) -> np.ndarray:
        """Past the ranks that were measured, distances grow on as a power of k."""
        n = self.distances.shape[1]
        if k <= n:
            return self.distances[:, k - 1]
        last, middle = self.distances[:, -1], self.distances[:, (n - 1) // 2]
        has_slope = (middle > 0) & (middle < np.inf)
        growth = np.divide(last, middle, out=np.ones_like(last), where=has_slope).clip(1, 2)
        return np.maximum.accumulate(last * growth ** np.log2(k / n))


def steps_between(
    distances: np.ndarray, efforts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The limits and efforts of steps that follow straight lines on logarithmic axes."""
    efforts = np.maximum.accumulate(efforts)
    n_steps = round(np.log(efforts[-1] / efforts[0]) / np.log(_STEP))
    steps = np.geomspace(efforts[0], efforts[-1], n_steps + 1)
    # A step starts once the one below is clearly too low. The first starts later still,
    # as it takes a second search, and most queries that are barely out need none.
    starts = np.log(steps[:-1]) + np.log(steps[1:] / steps[:-1]) / 6
    starts[:1] = np.log(steps[:2].prod()) / 2
    above = np.log(efforts).searchsorted(starts)
    low, high = np.log(efforts[above - 1]), np.log(efforts[above])
    near, far, fraction = (
        distances[above - 1],
        distances[above],
        (starts - low) / (high - low),
    )
    return np.maximum(near, 1e-6 * far) ** (1 - fraction) * far**fraction, steps[1:]
