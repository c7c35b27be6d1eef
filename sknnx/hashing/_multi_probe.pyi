from numpy import ndarray

from .._core.distances.computer import DistanceComputer
from .._core.ranking.vote_counter import VoteCounter
from ._hash_tables import HashTables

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

class MultiProbe(VoteCounter):
    def __init__(
        self,
        tables: HashTables,
        computer: DistanceComputer,
        values: ndarray,
        costs: ndarray,
        n_buckets: int,
        thrifty: bool = False,
    ) -> None: ...
    def locate(self, reach: float, budget: int, found: ndarray) -> None: ...
