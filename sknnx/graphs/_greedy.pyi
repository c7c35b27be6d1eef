import numpy as np

from .._core.distances.computer import DistanceComputer

class Greedy:
    def __init__(
        self, computer: DistanceComputer, indptr: np.ndarray, indices: np.ndarray, k: int
    ) -> None: ...
    @property
    def path(self) -> np.ndarray: ...
    def search(
        self,
        starts: np.ndarray,
        borders: np.ndarray,
        distances: np.ndarray,
        indices: np.ndarray,
    ) -> None: ...
