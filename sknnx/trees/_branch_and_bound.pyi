from collections.abc import Iterator

from numpy import ndarray

from ._tree import Tree

def note_least_rows(table: ndarray, rows: ndarray, mask: ndarray | None) -> None: ...

class TreeSearch:
    def __init__(
        self, tree: Tree, X: ndarray, Q: ndarray, images: ndarray, epsilon: float
    ) -> None: ...
    def nearest(
        self,
        queries: ndarray,
        allowed: ndarray | None,
        distances: ndarray,
        indices: ndarray,
    ) -> None: ...
    def within(
        self, queries: slice, radius: float, skip_self: bool
    ) -> Iterator[tuple[ndarray, ndarray, ndarray]]: ...
