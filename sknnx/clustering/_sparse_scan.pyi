from numpy import ndarray

from .._core.distances.computer import DistanceComputer
from .._core.distances.postings import Entries
from ._sparse_lists import SparseLists

def scan_sparse_lists(
    lists: SparseLists,
    computer: DistanceComputer,
    queries: Entries,
    query_norms: ndarray,
    routes: ndarray,
    distances: ndarray,
    indices: ndarray,
) -> None: ...
