"""Branch and bound (chapter 4): exact trees, and forests of randomised ones."""

from ._ball import BallTreeSearcher
from ._cover import CoverTreeSearcher
from ._forest import RPForestSearcher, SpillTreeSearcher
from ._kd import KDTreeSearcher
from ._vantage import VPTreeSearcher

__all__ = [
    "BallTreeSearcher",
    "CoverTreeSearcher",
    "KDTreeSearcher",
    "RPForestSearcher",
    "SpillTreeSearcher",
    "VPTreeSearcher",
]
