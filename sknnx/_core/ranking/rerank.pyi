from numpy import ndarray

from ..distances.computer import DistanceComputer

def measure_listed(
    computer: DistanceComputer, candidates: ndarray, distances: ndarray, indices: ndarray
) -> None: ...
def measure_bounded(
    computer: DistanceComputer | None, bounds: ndarray, distances: ndarray, indices: ndarray
) -> None: ...
def add_products(
    rows: tuple[ndarray, ...], lists: tuple[ndarray, ...], block: ndarray
) -> None: ...
