"""Nearest-neighbour search as scikit-learn estimators, at the recall you ask for."""

from .base import ApproximateSearcher, NeighborsSearcher
from .clustering import IVFSearcher
from .exact import BruteSearcher

__version__ = "0.1.0"
