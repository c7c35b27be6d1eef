import numpy as np

def assign(
    books: object, halves: np.ndarray, vectors: np.ndarray, codes: np.ndarray
) -> None: ...
def decode(books: object, codes: np.ndarray) -> np.ndarray: ...
def pull(
    books: object,
    codes: np.ndarray,
    targets: np.ndarray | None,
    directions: np.ndarray | None,
    excess: float,
    weights: np.ndarray | None,
) -> tuple[float, np.ndarray]: ...
def tabulate(
    books: object,
    columns: np.ndarray,
    queries: np.ndarray,
    gain: float,
    own: np.ndarray | None,
) -> np.ndarray: ...
def sum_tables(tables: np.ndarray, codes: np.ndarray, out: np.ndarray) -> None: ...
