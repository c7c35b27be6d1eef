from numpy import ndarray

from .lists import CodeLists

def encode_blocks(
    lists: CodeLists, X: ndarray, owners: ndarray, first_block: int
) -> tuple[float, float]: ...
