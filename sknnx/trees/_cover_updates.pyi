from numpy import dtype, ndarray

from ._metric_space import MetricSpace

COVER_NODE: dtype

def remove_rows(old: ndarray, positions: ndarray, nodes: ndarray) -> None: ...
def insert_rows(
    space: MetricSpace, points: ndarray, tree: ndarray, root: int, rows: ndarray
) -> None: ...
