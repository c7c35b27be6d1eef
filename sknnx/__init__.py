"""Nearest-neighbour search as scikit-learn estimators, at the recall you ask for."""

from . import io, reductions
from ._storage import load, save
from .auto import AutoSearcher
from .base import ApproximateSearcher, NeighborsSearcher
from .clustering import IVFSearcher
from .exact import BruteSearcher
from .learners import KNeighborsClassifier, KNeighborsRegressor

__version__ = "0.1.0"

__all__ = [
    "ApproximateSearcher",
    "AutoSearcher",
    "BruteSearcher",
    "IVFSearcher",
    "KNeighborsClassifier",
    "KNeighborsRegressor",
    "NeighborsSearcher",
    "io",
    "load",
    "reductions",
    "save",
]
