from typing import Any

from numpy import ndarray

from .._core.distances.computer import DistanceComputer
from .._core.ranking.vote_counter import VoteCounter

class LeafSearch(VoteCounter):
    def __init__(
        self, forest: Any, computer: DistanceComputer, vectors: ndarray, n_leaves: int
    ) -> None: ...
