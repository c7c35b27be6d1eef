from numpy import ndarray

from .inverted_lists import InvertedLists

def encode_blocks(
    lists: InvertedLists, X: ndarray, owners: ndarray, first_block: int
) -> tuple[float, float]: ...
