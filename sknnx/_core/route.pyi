from numpy import ndarray

from .lists import CodeLists

def estimate_products(lists: CodeLists, vectors: ndarray, out: ndarray) -> None: ...
def nearest_centroids(
    lists: CodeLists, centroids: ndarray, vectors: ndarray, scores: ndarray, labels: ndarray
) -> None: ...
