from numpy import ndarray

def choose_lists(
    vectors: ndarray, centroids: ndarray, nearest: ndarray, n_assignments: int
) -> None: ...
