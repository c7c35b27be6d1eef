"""Graph search: the searchers, and the book's exact graphs as SciPy sparse matrices."""

from ._connect import connect_graph
from ._delaunay import DelaunaySearcher
from ._hnsw import HNSWSearcher
from ._knn import KNNGraphSearcher
from ._nsw import NSWSearcher
from ._proximity_graphs import (
    Walk,
    delaunay_graph,
    greedy_search,
    ip_delaunay_graph,
    relative_neighborhood_graph,
    sparse_neighborhood_graph,
)
from ._small_worlds import kleinberg_lattice, raynet_graph, voronet_graph
from ._vamana import VamanaSearcher

__all__ = [
    "DelaunaySearcher",
    "HNSWSearcher",
    "KNNGraphSearcher",
    "NSWSearcher",
    "VamanaSearcher",
    "Walk",
    "connect_graph",
    "delaunay_graph",
    "greedy_search",
    "ip_delaunay_graph",
    "kleinberg_lattice",
    "raynet_graph",
    "relative_neighborhood_graph",
    "sparse_neighborhood_graph",
    "voronet_graph",
]
