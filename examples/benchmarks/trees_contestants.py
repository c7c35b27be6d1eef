"""The forests and LSH for race.py, with Annoy and MRPT as their peers."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from contestant import Contestant
from ours import Ours
from peers import Peer


class Forest(Ours):
    searcher, target_recall = "RPForestSearcher", 0.9

    def ladders(self) -> list[Sequence[Any]]:
        return [[self.target_recall]]


class LSH(Forest):
    searcher = "LSHSearcher"


class Annoy(Peer):
    package = "annoy"

    def empty(self) -> Any:
        from annoy import AnnoyIndex

        return AnnoyIndex(self.d, self.pick("euclidean", "angular", "dot"))

    def build(self, X: np.ndarray) -> None:
        self.index = self.empty()
        for i, row in enumerate(X):
            self.index.add_item(i, row.tolist())
        self.index.build(100, n_jobs=self.n_threads)

    def save(self, path: Path) -> None:
        self.index.save(str(path))

    def load(self, path: Path) -> None:
        self.index = self.empty()
        self.index.load(str(path), prefault=True)

    def ladders(self) -> list[Sequence[Any]]:
        return [[round(500 * 1.6**step) for step in range(14)]]

    def search(self, Q: np.ndarray, setting: int) -> np.ndarray:
        def answer(part: np.ndarray) -> list[list[int]]:
            found = (
                self.index.get_nns_by_vector(q, self.k, setting) for q in part.tolist()
            )
            return [(row + [-1] * self.k)[: self.k] for row in found]

        # It has no batch query, but releases the GIL.
        with ThreadPoolExecutor(self.n_threads) as pool:
            return np.vstack(list(pool.map(answer, np.array_split(Q, self.n_threads))))


class MRPT(Peer):
    """Tuned by its own method, with its default limits; a setting is a target recall."""

    package = "mrpt"
    metrics = ("euclidean", "cosine")

    def build(self, X: np.ndarray) -> None:
        from mrpt import MRPTIndex

        self.rows = np.ascontiguousarray(self.prepared(X))
        self.index = MRPTIndex(self.rows)
        self.index.build_autotune_sample(None, self.k)

    def save(self, path: Path) -> None:
        np.save(path.with_suffix(".npy"), self.rows)
        self.index.index.save(str(path))

    def load(self, path: Path) -> None:
        from mrpt import MRPTIndex

        self.rows = np.load(path.with_suffix(".npy"))
        self.index = MRPTIndex(self.rows)
        self.index.load(str(path))
        self.index.autotuned = True
        self.subsets: dict[float, Any] = {}

    def ladders(self) -> list[Sequence[Any]]:
        return [[0.8, 0.85, 0.88, 0.9, 0.92, 0.94, 0.96, 0.98]]

    def search(self, Q: np.ndarray, setting: float) -> np.ndarray:
        if setting not in self.subsets:  # Only a setting's first turn pays for this.
            self.subsets[setting] = self.index.subset(setting)
        return self.subsets[setting].ann(np.ascontiguousarray(self.prepared(Q)))


CONTESTANTS: dict[str, type[Contestant]] = {
    "sknnx-forest": Forest,
    "sknnx-lsh": LSH,
    "annoy": Annoy,
    "mrpt": MRPT,
}
