from numpy import ndarray

from .._core.frame import FramedQueries
from .._core.ruler import Ruler
from .._core.sieve import Sieve
from ._head_lists import HeadLists

def pool_bytes(k: int) -> int: ...
def skim_lists(
    lists: HeadLists,
    ruler: Ruler,
    Q: ndarray,
    framed: FramedQueries,
    queries: ndarray,
    routes: ndarray,
    window: float,
    sieve: Sieve | None,
    found: tuple[ndarray, ndarray],
) -> None: ...
def least_gaps(
    lists: HeadLists, heads: ndarray, queries: ndarray, routes: ndarray, gaps: ndarray
) -> None: ...
