import numpy as np

from ._quantized_lists import QuantizedLists

BLOCK: int
MOST_NARROW: int
PLACES: np.ndarray

class FastScan:
    def __init__(
        self,
        lists: QuantizedLists,
        queries: np.ndarray,
        routes: np.ndarray,
        count: int,
        masks: np.ndarray | None,
    ) -> None: ...
    def rows(self, ranked: bool) -> np.ndarray: ...
    def undecided(self) -> np.ndarray: ...
    def best(self, scores: np.ndarray, rows: np.ndarray) -> None: ...
