import numpy as np

def extend_beams(
    codes: np.ndarray,
    errors: np.ndarray,
    costs: np.ndarray,
    cross_terms: np.ndarray,
    width: int,
) -> tuple[np.ndarray, np.ndarray]: ...
def descend(
    codes: np.ndarray,
    costs: np.ndarray,
    cross_terms: np.ndarray | None,
    along: np.ndarray,
    targets: np.ndarray,
    excess: float,
    n_sweeps: int,
) -> None: ...
