from numpy import dtype, ndarray

from ._grove import Plan

CUT: dtype

def spilled_size(size: int, overlap: float) -> int: ...

class Grower:
    def __init__(
        self,
        plan: Plan,
        vectors: ndarray,
        is_held_out: ndarray,
        weights: ndarray,
        columns: ndarray,
        seed: int,
    ) -> None: ...
    def grow(self) -> tuple[ndarray, ndarray]: ...
