import numpy as np

from ._lists import QuantizedLists

BLOCK: int
PLACES: np.ndarray

class Scan:
    def __init__(
        self, lists: QuantizedLists, queries: np.ndarray, routes: np.ndarray, count: int
    ) -> None: ...
    def rows(self, ranked: bool) -> np.ndarray: ...
    def undecided(self) -> np.ndarray: ...
    def best(self, scores: np.ndarray, rows: np.ndarray) -> None: ...
