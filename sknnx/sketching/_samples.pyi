from numpy import ndarray

from .._core.distances.postings import Entries

def feature_fractions(features: ndarray, seed: int) -> ndarray: ...
def add_weighted(
    rows: Entries,
    row_factors: ndarray,
    terms: Entries,
    term_factors: ndarray,
    products: ndarray,
) -> None: ...
