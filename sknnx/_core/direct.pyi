from numpy import ndarray

from .ruler import Ruler

def measure_all(ruler: Ruler, distances: ndarray, indices: ndarray) -> None: ...
def measure_listed(
    ruler: Ruler, candidates: ndarray, distances: ndarray, indices: ndarray
) -> None: ...
def measure_bounded(
    ruler: Ruler | None, bounds: ndarray, distances: ndarray, indices: ndarray
) -> None: ...
