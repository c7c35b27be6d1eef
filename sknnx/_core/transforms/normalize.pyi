from numpy import ndarray

from .normalizer import Normalizer

def normalize_rows(
    normalizer: Normalizer, X: ndarray, rows: ndarray, out: ndarray
) -> None: ...
def normalize_queries(
    normalizer: Normalizer, Q: ndarray, out: ndarray, terms: ndarray
) -> None: ...
