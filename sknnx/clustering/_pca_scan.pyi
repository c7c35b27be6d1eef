from numpy import ndarray

from .._core.distances.computer import DistanceComputer
from .._core.ranking.row_filter import RowFilter
from .._core.transforms.normalizer import NormalizedQueries
from ._pca_lists import PCALists

def pool_bytes(k: int) -> int: ...
def skim_lists(
    lists: PCALists,
    computer: DistanceComputer,
    Q: ndarray,
    normalized: NormalizedQueries,
    queries: ndarray,
    routes: ndarray,
    window: float,
    row_filter: RowFilter | None,
    found: tuple[ndarray, ndarray],
) -> None: ...
def least_gaps(
    lists: PCALists, heads: ndarray, queries: ndarray, routes: ndarray, gaps: ndarray
) -> None: ...
