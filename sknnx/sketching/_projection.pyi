from numpy import ndarray

from .._core.distances.postings import Entries

KINDS: dict[str, int]

def project_columns(
    features: ndarray,
    lists: Entries,
    name: str,
    seed: int,
    n_nonzeros: int,
    picks: ndarray,
    out: ndarray,
) -> None: ...
def project_hadamard(X: ndarray, seed: int, picks: ndarray, out: ndarray) -> None: ...
