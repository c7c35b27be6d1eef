from numpy import ndarray

from .._core.postings import Entries
from .._core.ruler import Ruler
from ._tiles import TiledLists

def walk_lists(
    lists: TiledLists,
    ruler: Ruler,
    queries: Entries,
    first: int,
    trust: float,
    distances: ndarray,
    indices: ndarray,
    own_rows: ndarray | None = None,
    allowed: ndarray | None = None,
) -> int: ...
