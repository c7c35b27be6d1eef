from numpy import ndarray

from .._core.distances.computer import DistanceComputer
from .._core.ranking.vote_counter import VoteCounter
from ._forest_index import Forest

class LeafSearch(VoteCounter):
    def __init__(
        self, grove: Forest, computer: DistanceComputer, vectors: ndarray, n_leaves: int
    ) -> None: ...
