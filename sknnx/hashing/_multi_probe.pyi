from typing import Any

from numpy import ndarray

from .._core.distances.computer import DistanceComputer
from .._core.ranking.vote_counter import VoteCounter

def assign_buckets(hashes: ndarray, n_buckets: int, buckets: ndarray) -> None: ...
def sort_by_bucket(buckets: ndarray, starts: ndarray, rows: ndarray) -> None: ...
def merge_rows(
    old_starts: ndarray,
    old_rows: ndarray,
    positions: ndarray,
    new_starts: ndarray,
    new_rows: ndarray,
    starts: ndarray,
    rows: ndarray,
) -> None: ...

class MultiProbe(VoteCounter):
    def __init__(
        self,
        tables: Any,
        computer: DistanceComputer,
        values: ndarray,
        costs: ndarray,
        n_buckets: int,
        skips_crowded: bool,
    ) -> None: ...
    def locate(self, radius: float, budget: int, found: ndarray) -> None: ...
