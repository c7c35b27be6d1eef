import numpy as np

from ._space import Space

LINK: np.dtype

def insert_rows(
    space: Space, images: np.ndarray, all_links: np.ndarray, first: int, last: int
) -> None: ...
