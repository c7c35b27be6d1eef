from searchers import Entry

from sknnx.graphs import (
    DelaunaySearcher,
    HNSWSearcher,
    KNNGraphSearcher,
    NSWSearcher,
    VamanaSearcher,
)

ENTRIES = [
    Entry("vamana", VamanaSearcher()),
    Entry("hnsw", HNSWSearcher()),
    Entry("flat-nsw", NSWSearcher()),
    Entry("knn-graph", KNNGraphSearcher()),
    Entry("delaunay", DelaunaySearcher(), exact=True, max_features=3),
]
