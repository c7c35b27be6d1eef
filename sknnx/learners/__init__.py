"""Nearest-neighbour classification and regression over any searcher."""

from ._classifier import KNeighborsClassifier
from ._regressor import KNeighborsRegressor

__all__ = ["KNeighborsClassifier", "KNeighborsRegressor"]
