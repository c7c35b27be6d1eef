from numpy import ndarray

from .._core.postings import Entries
from .._core.ruler import Ruler
from ._sparse_lists import SparseLists

def scan_sparse_lists(
    lists: SparseLists,
    ruler: Ruler,
    queries: Entries,
    query_norms: ndarray,
    routes: ndarray,
    distances: ndarray,
    indices: ndarray,
) -> None: ...
