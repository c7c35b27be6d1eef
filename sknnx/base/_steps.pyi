from numpy import ndarray

from .._core.utils.arrays import Matrix, Neighbors
from ._schedule import EffortSchedule

class EffortSteps:
    def __init__(
        self,
        schedule: EffortSchedule,
        k: int,
        limits: ndarray,
        efforts: list[float],
        outermost: float,
        n_steps_added: int,
    ): ...
    def groups(self, Q: Matrix, found: Neighbors) -> list[tuple[ndarray, float]]: ...
