"""The contract that every searcher keeps, and the classes to derive one from."""

from ._approximate import ApproximateSearcher
from ._column import Column
from ._searcher import NeighborsSearcher

__all__ = ["ApproximateSearcher", "Column", "NeighborsSearcher"]
