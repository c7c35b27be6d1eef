from numpy import ndarray

from ..distances.computer import DistanceComputer
from ..distances.postings import Entries

def measure_all(
    computer: DistanceComputer, distances: ndarray, indices: ndarray
) -> None: ...
def measure_listed(
    computer: DistanceComputer, candidates: ndarray, distances: ndarray, indices: ndarray
) -> None: ...
def measure_bounded(
    computer: DistanceComputer | None, bounds: ndarray, distances: ndarray, indices: ndarray
) -> None: ...
def add_products(rows: Entries, lists: Entries, block: ndarray) -> None: ...
