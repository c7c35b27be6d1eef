from numpy import ndarray

from .._core.distances.postings import Entries

def prefix_norms(
    entries: Entries, units: ndarray, first: int, last: int, profile: ndarray
) -> None: ...
def fill_lists(
    lists: object, entries: Entries, units: ndarray, first: int, last: int, ends: ndarray
) -> None: ...
