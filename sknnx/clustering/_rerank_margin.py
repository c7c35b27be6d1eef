"""How far past its k-th best head a query has to look.

A true neighbour's head can score a little worse than the k-th best. By what ratio is
measured on some pilot queries, and its tail is about exponential. The window is then set
to lose a share of what the lists left unscanned do, so it widens with the effort. That
share is greater where the rows in a window cost more, beside the lists on a route.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import log

import numpy as np

from .._core.versioning import stored

KS = np.array([1, 4, 16, 64])
POOL = 4 * KS[-1]  # Of each pilot's best heads, how many get their true distance.
_LIKELY, _RARE = 0.1, 0.005  # The two losses that the tail is fitted through.
_GREATEST_LOSS = 0.02
_LEAST_SHARE, _GREATEST_SHARE = 0.1, 0.5
_LEAST_SLOPE = 0.01


@stored("rerank_margin")
@dataclass(frozen=True)
class RerankMargin:
    """For each of `KS`, the window ``1 + bases + slopes * depth`` loses ``e ** -depth``
    times as many neighbours as the narrowest. Gaps are half squared distances of heads."""

    margin: float  # Added to every window, for rounding.
    bases: np.ndarray
    slopes: np.ndarray
    depth_at_one: float  # The depth is linear in the logarithm of the effort.
    depth_rate: float
    crowd: float = 0.0  # The rows in the narrowest window for ten neighbours.

    @classmethod
    def fit(
        cls, gaps: np.ndarray, needed: np.ndarray, margin: float, row_price: float
    ) -> RerankMargin:
        """Learn from the gaps to each pilot's nearest rows, in their true order.

        ``needed`` has the efforts that reach the lists of the first few, and ``row_price``
        is the time to measure a row, in scans of a list.
        """
        least, quantiles = np.sort(gaps, axis=1), [1 - _LIKELY, 1 - _RARE]
        likely, rare = np.transpose(
            [
                np.quantile(_excess(gaps[:, :k], least[:, k - 1 : k], margin), quantiles)
                for k in np.minimum(KS, gaps.shape[1])
            ]
        )
        slopes = np.maximum((rare - likely) / log(_LIKELY / _RARE), _LEAST_SLOPE)
        slopes = np.maximum.accumulate(slopes[::-1])[::-1]  # Few neighbours say little.
        bases = np.maximum(likely + slopes * log(_LIKELY / _GREATEST_LOSS), 0)
        most, nearly_all = np.log(np.quantile(needed, [0.9, 0.99]))
        rate = log(10) / max(nearly_all - most, 1)
        narrowest = cls(margin, bases, slopes, 0.0, float(rate))
        is_inside = narrowest.least_effort(10, gaps, least[:, :10][:, -1:]) <= 1
        crowd = float(is_inside.sum(axis=1).mean())
        share = np.clip(crowd * row_price / np.exp(most), _LEAST_SHARE, _GREATEST_SHARE)
        depth = log(_GREATEST_LOSS / (0.01 * share)) - rate * nearly_all
        return replace(narrowest, depth_at_one=float(depth), crowd=crowd)

    def window(self, k: int, effort: float) -> float:
        base, slope = self._line(k)
        return 1 + base + slope * max(self.depth_at_one + self.depth_rate * log(effort), 0)

    def least_effort(self, k: int, gaps: np.ndarray, kth: np.ndarray) -> np.ndarray:
        """The effort from which the window past the k-th least gap takes in each gap."""
        (base, slope), excess = self._line(k), _excess(gaps, kth, self.margin)
        exponents = ((excess - base) / slope - self.depth_at_one) / self.depth_rate
        return np.where(excess > base, np.exp(exponents.clip(0, 30)), 1)

    def _line(self, k: int) -> tuple[float, float]:
        base, slope = (np.interp(log(k), np.log(KS), y) for y in (self.bases, self.slopes))
        return float(base), float(slope)


def _excess(gaps: np.ndarray, kth: np.ndarray, margin: float) -> np.ndarray:
    """The window, less one, that just takes in each gap."""
    return (gaps - kth - margin) / np.maximum(kth, 1)
