from numpy import ndarray

from .sq_lists import SQLists

def encode_blocks(
    lists: SQLists, X: ndarray, owners: ndarray, first_block: int
) -> tuple[float, float]: ...
