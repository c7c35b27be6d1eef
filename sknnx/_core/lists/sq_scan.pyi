from numpy import ndarray

from ..distances.computer import DistanceComputer
from ..ranking.row_filter import RowFilter
from ..transforms.normalizer import NormalizedQueries
from .sq_lists import SQLists

def scan_lists(
    lists: SQLists,
    computer: DistanceComputer,
    normalized: NormalizedQueries,
    queries: ndarray,
    routes: ndarray,
    exact: bool,
    row_filter: RowFilter | None,
    distances: ndarray,
    indices: ndarray,
) -> None: ...
