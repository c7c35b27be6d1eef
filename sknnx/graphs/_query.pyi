from typing import Any

import numpy as np

from .._core.ranking.row_filter import RowFilter
from .._core.utils.arrays import Neighbors

def make_directory(fingerprints: np.ndarray) -> np.ndarray: ...

class Batch:
    found: Neighbors
    def __init__(self, Q: np.ndarray, k: int) -> None: ...

class QueryWorkspace:
    def __init__(
        self, graph: Any, k: int, usual: float, row_filter: RowFilter | None = None
    ) -> None: ...
    def answer_part(self, batch: Batch, part: slice) -> None: ...
    def contrasts(self, X: np.ndarray, nodes: np.ndarray) -> np.ndarray: ...
    def answer_self(
        self,
        X: np.ndarray,
        nodes: np.ndarray,
        rows: np.ndarray,
        distances: np.ndarray,
        indices: np.ndarray,
    ) -> None: ...
