from numpy import ndarray

from .._core.postings import Entries
from ._tiles import TiledLists

def level_norms(
    entries: Entries, units: ndarray, first: int, last: int, profile: ndarray
) -> None: ...
def file_rows(
    lists: TiledLists,
    entries: Entries,
    units: ndarray,
    first: int,
    last: int,
    ends: ndarray,
) -> None: ...
