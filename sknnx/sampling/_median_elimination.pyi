from numpy import ndarray

def halve(
    rows: ndarray, queries: ndarray, is_product: bool, rounds: ndarray, survivors: ndarray
) -> None: ...
