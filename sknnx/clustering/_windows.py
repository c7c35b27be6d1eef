"""How far past its k-th best head a query has to look.

A true neighbour's head can score a little worse than the k-th best. By what ratio is
measured on some pilot queries, and its tail is about exponential. The window is then set
to lose about a tenth as many neighbours as the lists left unscanned do, so it widens with
the effort.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import log
import os

import numpy as np

KS = np.array([1, 4, 16, 64])
POOL = 4 * KS[-1]  # Of each pilot's best heads, how many get their true distance.
_LIKELY, _RARE = 0.1, 0.005  # The two losses that the tail is fitted through.
_GREATEST_LOSS = 0.02
_LEAST_SLOPE = 0.01


def excess(gaps: np.ndarray, kth: np.ndarray, margin: float) -> np.ndarray:
    """The window, less one, that just takes in each gap."""
    return (gaps - kth - margin) / np.maximum(kth, 1)


@dataclass(frozen=True)
class Windows:
    """For each of `KS`, a window of ``1 + bases + slopes * depth`` loses e ** -depth as
    many neighbours as the narrowest."""

    bases: np.ndarray
    slopes: np.ndarray
    depth_at_one: float  # The depth is linear in the logarithm of the effort.
    depth_rate: float

    @classmethod
    def fit(cls, gaps: np.ndarray, needed: np.ndarray, margin: float) -> Windows:
        """Learn from the heads' gaps to each pilot's nearest rows, in their true order,
        and from the efforts that reach the lists of the first few."""
        least = np.sort(gaps, axis=1)
        likely, rare = np.transpose(
            [
                np.quantile(excess(gaps[:, :k], least[:, k - 1 : k], margin), [1 - _LIKELY, 1 - _RARE])
                for k in np.minimum(KS, gaps.shape[1])
            ]
        )
        slopes = np.maximum((rare - likely) / log(_LIKELY / _RARE), _LEAST_SLOPE)
        slopes = np.maximum.accumulate(slopes[::-1])[::-1]  # Few neighbours say little.
        bases = np.maximum(likely + slopes * log(_LIKELY / _GREATEST_LOSS), 0)
        most, nearly_all = np.log(np.quantile(needed, [0.9, 0.99]))
        rate = min(log(10) / max(nearly_all - most, 1), 2)
        return cls(bases, slopes, log(_GREATEST_LOSS / float(os.environ.get("LO",0.001))) - rate * nearly_all, rate)

    def _line(self, k: int) -> tuple[float, float]:
        base, slope = (np.interp(log(k), np.log(KS), y) for y in (self.bases, self.slopes))
        return float(base), float(slope)

    def window(self, k: int, effort: float) -> float:
        base, slope = self._line(k)
        return 1 + base + slope * max(self.depth_at_one + self.depth_rate * log(effort), 0)

    def least_effort(self, k: int, excesses: np.ndarray) -> np.ndarray:
        """The effort from which the window takes in each excess."""
        base, slope = self._line(k)
        exponents = ((excesses - base) / slope - self.depth_at_one) / self.depth_rate
        return np.where(excesses > base, np.exp(exponents.clip(0, 30)), 1)
