from numpy import ndarray

from .._core.ballot import Ballot
from .._core.ruler import Ruler
from ._tables import Tables

def assign_buckets(hashes: ndarray, n_buckets: int, buckets: ndarray) -> None: ...
def file_rows(buckets: ndarray, starts: ndarray, rows: ndarray) -> None: ...
def merge_rows(
    old_starts: ndarray,
    old_rows: ndarray,
    places: ndarray,
    new_starts: ndarray,
    new_rows: ndarray,
    starts: ndarray,
    rows: ndarray,
) -> None: ...

class Prober(Ballot):
    def __init__(
        self,
        tables: Tables,
        ruler: Ruler,
        values: ndarray,
        costs: ndarray,
        n_buckets: int,
        thrifty: bool = False,
    ) -> None: ...
    def locate(self, reach: float, budget: int, found: ndarray) -> None: ...
