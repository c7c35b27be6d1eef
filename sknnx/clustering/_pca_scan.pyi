from numpy import ndarray

from .._core.distances.computer import DistanceComputer
from .._core.lists.inverted_lists import InvertedLists
from .._core.ranking.row_filter import RowFilter
from .._core.transforms.normalizer import NormalizedQueries

def buffer_bytes(k: int) -> int: ...
def scan_pca_lists(
    lists: InvertedLists,
    computer: DistanceComputer,
    Q: ndarray,
    normalized: NormalizedQueries,
    queries: ndarray,
    routes: ndarray,
    margin: float,
    row_filter: RowFilter | None,
    found: tuple[ndarray, ndarray],
) -> None: ...
def least_distances(
    lists: InvertedLists,
    vectors: ndarray,
    queries: ndarray,
    routes: ndarray,
    distances: ndarray,
) -> None: ...
