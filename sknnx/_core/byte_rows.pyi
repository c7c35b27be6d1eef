import numpy as np

from .metrics import Metric
from .ruler import Ruler

def write_bytes(X: np.ndarray, step: float, base: float, out: np.ndarray) -> bool: ...

class LatticeRuler(Ruler):
    def __init__(
        self, metric: Metric, row_bytes: np.ndarray, step: float, base: float, Q: np.ndarray
    ) -> None: ...
