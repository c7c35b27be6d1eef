from numpy import ndarray

from .._core.distances.postings import Entries
from ._block_max import BlockMaxLists

def level_norms(
    entries: Entries, units: ndarray, first: int, last: int, profile: ndarray
) -> None: ...
def file_rows(
    lists: BlockMaxLists,
    entries: Entries,
    units: ndarray,
    first: int,
    last: int,
    ends: ndarray,
) -> None: ...
