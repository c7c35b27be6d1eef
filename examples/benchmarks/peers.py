"""The other libraries, each set up as its documentation advises."""

from __future__ import annotations

from collections.abc import Sequence
from math import isqrt
from pathlib import Path
from typing import Any

import numpy as np
from contestant import Contestant
from truth import unit


class Peer(Contestant):
    def prepared(self, X: np.ndarray) -> np.ndarray:
        """Vectors for a library that gets cosine from inner product."""
        return unit(X) if self.metric == "cosine" else X

    def pick(self, euclidean: Any, cosine: Any, inner_product: Any) -> Any:
        return {"euclidean": euclidean, "cosine": cosine}.get(self.metric, inner_product)


class ScikitLearn(Peer):
    package = "sklearn"
    exact, cached = True, False
    metrics = ("euclidean", "cosine")

    def build(self, X: np.ndarray) -> None:
        from sklearn.neighbors import NearestNeighbors

        # Euclidean distance on unit vectors is its fastest route to cosine.
        self.index = NearestNeighbors(n_neighbors=self.k).fit(self.prepared(X))

    def search(self, Q: np.ndarray, setting: None) -> np.ndarray:
        return self.index.kneighbors(self.prepared(Q))[1]


class FaissFlat(Peer):
    package = "faiss"
    exact, cached = True, False

    def recipe(self) -> str:
        return "Flat"

    def build(self, X: np.ndarray) -> None:
        import faiss

        metric = self.pick(faiss.METRIC_L2, *[faiss.METRIC_INNER_PRODUCT] * 2)
        self.index = faiss.index_factory(self.d, self.recipe(), metric)
        X = self.prepared(X)
        self.index.train(X)
        self.index.add(X)

    def search(self, Q: np.ndarray, setting: Any) -> np.ndarray:
        return self.index.search(self.prepared(Q), self.k)[1]


class FaissFastScan(FaissFlat):
    exact, cached = False, True

    def recipe(self) -> str:
        n_codebooks = self.d if self.d % 2 else self.d // 2
        return f"IVF{isqrt(self.n)},PQ{n_codebooks}x4fs,RFlat"

    def ladders(self) -> list[Sequence[Any]]:
        return self.probe_ladders(isqrt(self.n))

    def search(self, Q: np.ndarray, setting: tuple[int, int]) -> np.ndarray:
        import faiss

        faiss.extract_index_ivf(self.index).nprobe = setting[0]
        self.index.k_factor = setting[1] / self.k
        return super().search(Q, setting)


class Hnswlib(Peer):
    package = "hnswlib"

    def build(self, X: np.ndarray) -> None:
        import hnswlib

        self.index = hnswlib.Index(self.pick("l2", "cosine", "ip"), self.d)
        self.index.init_index(self.n, M=16, ef_construction=200)
        self.index.add_items(X, num_threads=self.n_threads)

    def ladders(self) -> list[Sequence[Any]]:
        return [self.beams()]

    def search(self, Q: np.ndarray, setting: int) -> np.ndarray:
        self.index.set_ef(setting)
        return self.index.knn_query(Q, self.k, num_threads=self.n_threads)[0]


class Scann(Peer):
    package = "scann"

    def build(self, X: np.ndarray) -> None:
        from scann import scann_ops_pybind

        measure = self.pick("squared_l2", "dot_product", "dot_product")
        builder = scann_ops_pybind.builder(self.prepared(X), self.k, measure)
        builder.set_n_training_threads(self.n_threads)
        builder.tree(
            isqrt(self.n),
            1,
            training_sample_size=min(self.n, 250_000),
            spherical=self.metric == "cosine",
            quantize_centroids=True,
        )
        threshold = self.pick(np.nan, 0.2, 0.2)
        builder.score_ah(2, anisotropic_quantization_threshold=threshold)
        self.index = builder.reorder(10 * self.k).build()

    def save(self, path: Path) -> None:
        path.mkdir(exist_ok=True)
        self.index.serialize(str(path))

    def load(self, path: Path) -> None:
        from scann import scann_ops_pybind

        self.index = scann_ops_pybind.load_searcher(str(path))
        self.index.set_num_threads(self.n_threads)

    def ladders(self) -> list[Sequence[Any]]:
        return self.probe_ladders(isqrt(self.n))

    def search(self, Q: np.ndarray, setting: tuple[int, int]) -> np.ndarray:
        return self.index.search_batched_parallel(
            self.prepared(Q), self.k, setting[1], setting[0]
        )[0]


class Lorann(Peer):
    package = "lorann"

    def build(self, X: np.ndarray) -> None:
        import lorann

        self.rows = self.prepared(X)  # The index borrows them.
        self.index = lorann.LorannIndex(
            self.rows,
            isqrt(self.n),
            global_dim=None if self.d < 200 else 128 if self.d <= 1000 else 256,
            distance=self.pick(lorann.L2, lorann.IP, lorann.IP),
        )
        self.index.build(n_threads=self.n_threads)

    def save(self, path: Path) -> None:
        self.index.save(str(path))

    def load(self, path: Path) -> None:
        import lorann

        self.index = lorann.LorannIndex.load(str(path))

    def ladders(self) -> list[Sequence[Any]]:
        return self.probe_ladders(isqrt(self.n))

    def search(self, Q: np.ndarray, setting: tuple[int, int]) -> np.ndarray:
        Q = self.prepared(Q)
        return self.index.search(Q, self.k, *setting, n_threads=self.n_threads)


class SymphonyQG(Peer):
    package = "rabitqlib"

    def build(self, X: np.ndarray) -> None:
        from rabitqlib import SymqgIndex

        self.index = SymqgIndex(self.d, metric=self.pick("l2", "cosine", "ip"), seed=0)
        self.index.add(X, num_threads=self.n_threads)

    def save(self, path: Path) -> None:
        self.index.save(path)

    def load(self, path: Path) -> None:
        from rabitqlib import SymqgIndex

        self.index = SymqgIndex.load(path)

    def ladders(self) -> list[Sequence[Any]]:
        return [self.beams()]

    def search(self, Q: np.ndarray, setting: int) -> np.ndarray:
        return self.index.search(Q, self.k, setting, num_threads=self.n_threads)[0]


PEERS: dict[str, type[Contestant]] = {
    "scikit-learn": ScikitLearn,
    "faiss-flat": FaissFlat,
    "faiss-fastscan": FaissFastScan,
    "hnswlib": Hnswlib,
    "scann": Scann,
    "lorann": Lorann,
    "symphonyqg": SymphonyQG,
}
