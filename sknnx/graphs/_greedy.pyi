import numpy as np

from .._core.ruler import Ruler

class Greedy:
    def __init__(
        self, ruler: Ruler, indptr: np.ndarray, indices: np.ndarray, k: int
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
