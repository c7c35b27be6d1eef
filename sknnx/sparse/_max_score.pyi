from numpy import ndarray

from .._core.distances.computer import DistanceComputer
from .._core.distances.postings import Entries
from ._block_max import BlockMaxLists

def walk_lists(
    lists: BlockMaxLists,
    computer: DistanceComputer,
    queries: Entries,
    first: int,
    trust: float,
    distances: ndarray,
    indices: ndarray,
    own_rows: ndarray | None = None,
    allowed: ndarray | None = None,
) -> int: ...
