from numpy import ndarray

from .sq4_filter import SQ4Filter

def encode_rows(
    sq4_filter: SQ4Filter, X: ndarray, codes: ndarray, terms: ndarray
) -> None: ...

class SQ4Scorer:
    def __init__(self, sq4_filter: SQ4Filter, Q: ndarray) -> None: ...
