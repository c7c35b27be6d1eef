"""The approximate graph searchers, for race.py and graph_search.py."""

from __future__ import annotations

import numpy as np
from contestant import Contestant
from ours import Ours


class Vamana(Ours):
    searcher = "VamanaSearcher"

    def build(self, X: np.ndarray) -> None:
        from sknnx import graphs

        self.index = getattr(graphs, self.searcher)(
            self.k, metric=self.metric, n_jobs=self.n_threads, random_state=0
        ).fit(X)


class HNSW(Vamana):
    searcher = "HNSWSearcher"


class NSW(Vamana):
    searcher = "NSWSearcher"


class KNNGraph(Vamana):
    searcher = "KNNGraphSearcher"


CONTESTANTS: dict[str, type[Contestant]] = {
    "sknnx-vamana": Vamana,
    "sknnx-hnsw": HNSW,
    "sknnx-nsw": NSW,
    "sknnx-knn-graph": KNNGraph,
}
