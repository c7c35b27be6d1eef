from numpy import ndarray

from ..distances.computer import DistanceComputer
from ..ranking.row_filter import RowFilter
from ..transforms.normalizer import NormalizedQueries
from .inverted_lists import InvertedLists

def scan_lists(
    lists: InvertedLists,
    computer: DistanceComputer,
    normalized: NormalizedQueries,
    queries: ndarray,
    routes: ndarray,
    exact: bool,
    row_filter: RowFilter | None,
    distances: ndarray,
    indices: ndarray,
) -> None: ...
