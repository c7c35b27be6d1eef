import numpy as np

from .computer import DistanceComputer
from .metrics import Metric

def write_bytes(X: np.ndarray, step: float, base: float, out: np.ndarray) -> bool: ...

class Uint8Computer(DistanceComputer):
    def __init__(
        self, metric: Metric, row_bytes: np.ndarray, step: float, base: float, Q: np.ndarray
    ) -> None: ...
