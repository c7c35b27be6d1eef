import numpy as np

from ._metric_space import MetricSpace

LINK: np.dtype

def remove_rows(old: np.ndarray, places: np.ndarray, links: np.ndarray) -> None: ...
def insert_rows(
    space: MetricSpace,
    images: np.ndarray,
    all_links: np.ndarray,
    root: int,
    rows: np.ndarray,
) -> None: ...
