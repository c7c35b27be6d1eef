from numpy import ndarray

from .._core.distances.postings import Entries

def fill_tables(lists: Entries, first: int, tables: ndarray, masses: ndarray) -> None: ...
def count_draws(
    tables: object, queries: Entries, n_draws: int, counts: ndarray
) -> None: ...
def list_most_drawn(
    tables: object, queries: Entries, n_draws: int, rows: ndarray
) -> None: ...
