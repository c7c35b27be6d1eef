from typing import Any

from numpy import dtype, ndarray

CUT: dtype

def spilled_size(size: int, overlap: float) -> int: ...

class TreeBuilder:
    def __init__(
        self,
        shape: Any,
        vectors: ndarray,
        is_held_out: ndarray,
        weights: ndarray,
        columns: ndarray,
        seed: int,
    ) -> None: ...
    def grow(self) -> tuple[ndarray, ndarray]: ...
