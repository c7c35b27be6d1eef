from numpy import ndarray

from .._core.distances.postings import Entries

def hash_features(features: ndarray, seed: int, n_mappings: int, size: int) -> ndarray: ...
def fill_buckets(
    rows: Entries,
    buckets: ndarray,
    bits: ndarray,
    n_buckets: int,
    headers: ndarray,
    filters: ndarray,
) -> None: ...
def add_bounds(
    terms: Entries,
    buckets: ndarray,
    bits: ndarray,
    n_buckets: int,
    headers: ndarray,
    filters: ndarray,
    supports: Entries | None,
    products: ndarray,
) -> None: ...
