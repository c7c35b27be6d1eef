from typing import Any

from numpy import ndarray

from .._core.utils.arrays import Matrix, Neighbors

class Centrality:
    def __init__(self, center: ndarray, radius: float, metric: str): ...
    def distances(self, Q: ndarray) -> ndarray: ...
    def factors(self, Q: ndarray) -> ndarray: ...

class EffortSteps:
    def __init__(
        self,
        schedule: Any,
        k: int,
        limits: ndarray,
        efforts: list[float],
        outermost: float,
        n_steps_added: int,
    ): ...
    def groups(self, Q: Matrix, found: Neighbors) -> list[tuple[ndarray, float]]: ...
