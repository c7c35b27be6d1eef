from numpy import dtype, ndarray

from ._forest_index import TreeShape

CUT: dtype

def spilled_size(size: int, overlap: float) -> int: ...

class TreeBuilder:
    def __init__(
        self,
        plan: TreeShape,
        vectors: ndarray,
        is_held_out: ndarray,
        weights: ndarray,
        columns: ndarray,
        seed: int,
    ) -> None: ...
    def grow(self) -> tuple[ndarray, ndarray]: ...
