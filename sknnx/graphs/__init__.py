from ._hnsw import HNSWSearcher
from ._knn import KNNGraphSearcher
from ._nsw import NSWSearcher
from ._vamana import VamanaSearcher
