from numpy import ndarray

from .frame import FramedQueries
from .lists import CodeLists
from .ruler import Ruler
from .sieve import Sieve

def scan_lists(
    lists: CodeLists,
    ruler: Ruler,
    framed: FramedQueries,
    queries: ndarray,
    routes: ndarray,
    exact: bool,
    sieve: Sieve | None,
    distances: ndarray,
    indices: ndarray,
) -> None: ...
