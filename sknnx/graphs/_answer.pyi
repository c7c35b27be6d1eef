import numpy as np

from .._core.sieve import Sieve
from .._core.vectors import Neighbors
from ._network import Network

def make_directory(fingerprints: np.ndarray) -> np.ndarray: ...

class Batch:
    found: Neighbors
    is_doubtful: bool
    def __init__(self, Q: np.ndarray, k: int) -> None: ...

class Answerer:
    def __init__(
        self, graph: Network, k: int, usual: float, sieve: Sieve | None = None
    ) -> None: ...
    def detached(self) -> Answerer: ...
    def answer_share(self, batch: Batch, share: slice) -> None: ...
    def answer_one(self, Q: np.ndarray) -> Neighbors | None: ...
    def contrasts(self, X: np.ndarray, nodes: np.ndarray) -> np.ndarray: ...
    def answer_own(
        self,
        X: np.ndarray,
        nodes: np.ndarray,
        places: np.ndarray,
        distances: np.ndarray,
        indices: np.ndarray,
    ) -> None: ...
