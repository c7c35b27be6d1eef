from numpy import ndarray

from .sq_lists import SQLists

def estimate_products(lists: SQLists, vectors: ndarray, out: ndarray) -> None: ...
def nearest_centroids(
    lists: SQLists, centroids: ndarray, vectors: ndarray, scores: ndarray, labels: ndarray
) -> None: ...
