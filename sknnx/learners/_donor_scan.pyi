import numpy as np

def scan(
    Q: np.ndarray,
    X: np.ndarray,
    first: int,
    sums: np.ndarray,
    counts: np.ndarray,
    unit: float,
    indptr: np.ndarray,
    features: np.ndarray,
    values: np.ndarray,
    donors: np.ndarray,
) -> None: ...
