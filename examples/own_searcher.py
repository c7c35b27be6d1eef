"""
A searcher of your own
======================

This one shortlists rows by their first principal components. The base class does the
rest: validation, threads, re-ranking and ``target_recall``.
"""

import numpy as np
from sklearn.datasets import load_digits

from sknnx import ApproximateSearcher


class PrincipalSearcher(ApproximateSearcher):
    _metrics = ("euclidean",)
    _effort_name = "n_candidates"

    def __init__(
        self,
        n_neighbors: int = 5,
        *,
        n_candidates: int | str = "auto",
        target_recall: float = 0.95,
    ):
        super().__init__(n_neighbors, target_recall=target_recall, random_state=0)
        self.n_candidates = n_candidates

    def _build(self, X: np.ndarray) -> None:
        self.axes_ = np.linalg.svd(X - X.mean(axis=0), full_matrices=False)[2][:8].T
        self.sketches_ = X @ self.axes_

    def _max_effort(self) -> int:
        return len(self.sketches_)

    def _candidates(self, Q: np.ndarray, k: int, effort: int) -> np.ndarray:
        scores = (self.sketches_**2).sum(axis=1) - 2 * Q @ self.axes_ @ self.sketches_.T
        return np.argpartition(scores, effort - 1)[:, :effort]


if __name__ == "__main__":
    digits = load_digits().data
    searcher = PrincipalSearcher(10).fit(digits[1::2])
    print(f"recall: {searcher.score(digits[::2]):.3f}")
