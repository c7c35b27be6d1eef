from numpy import ndarray

from .frame import FramedQueries
from .lists import CodeLists
from .ruler import Ruler

def scan_lists(
    lists: CodeLists,
    ruler: Ruler,
    framed: FramedQueries,
    queries: ndarray,
    routes: ndarray,
    exact: bool,
    distances: ndarray,
    indices: ndarray,
) -> None: ...
