"""An inverted file over sparse rows, which are clustered by their dense sketches.

Sketches only choose the lists: of rows at `fit`, and of queries later. The lists hold
the sparse rows themselves, so a query finds the true best among the rows that it scans.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._core.frame import Frame, FramedQueries
from .._core.machine import require_memory
from .._core.metrics import Metric
from .._core.postings import Entries, locate, number_columns
from .._core.ruler import make_ruler
from .._core.threads import Workers
from .._core.vectors import Matrix, Neighbors, empty_neighbors, row_norms, stable_order
from ..sketching import JLSketch
from ._sparse_scan import scan_sparse_lists

SKETCH_WIDTH = 128


def sketch_rows(X: Matrix, seed: int, workers: Workers) -> tuple[JLSketch, np.ndarray]:
    """A fitted sketch, and the dense vectors to cluster in place of the rows."""
    require_memory(
        2 * X.shape[0] * SKETCH_WIDTH * X.dtype.itemsize,
        "Sketching these rows",
        "Use InvertedIndexSearcher.",
    )
    sketch = JLSketch(SKETCH_WIDTH, random_state=seed, n_jobs=workers.n_threads)
    sketches = sketch.fit_transform(X)
    return sketch.set_params(n_jobs=1), np.asarray(sketches)


@dataclass(frozen=True)
class SketchFrame(Frame):
    """The frame of the sketches, which takes queries as they are."""

    sketch: JLSketch

    def queries(self, Q: Matrix, out: FramedQueries | None = None) -> FramedQueries:
        return super().queries(self.sketch._encode(Q.astype(np.float64)), out)


@dataclass(frozen=True)
class SparseLists:
    """Each list's rows lie together, so a slot is a row of ``entries``."""

    frame: SketchFrame
    centers: np.ndarray  # One a list, and then the origin.
    labels: np.ndarray  # The lists of each row.
    starts: np.ndarray
    ids: np.ndarray
    norms: np.ndarray  # By slot.
    columns: np.ndarray
    entries: Entries

    @classmethod
    def build(
        cls,
        X: Matrix,
        frame: Frame,
        centers: np.ndarray,
        labels: np.ndarray,
        sketch: JLSketch,
    ) -> SparseLists:
        """File row i of X in each of the lists ``labels[i]``."""
        sizes = np.bincount(labels.ravel(), minlength=len(centers))
        ids = stable_order(labels.ravel(), len(centers)) // labels.shape[1]
        columns, entries = number_columns(X[ids])
        return cls(
            frame=SketchFrame(frame.metric, frame.offset, frame.scale, sketch),
            centers=np.pad(centers, ((0, 1), (0, 0))),
            labels=labels,
            starts=np.concatenate([[0], sizes.cumsum()]),
            ids=ids.astype(np.int32),
            norms=row_norms(X)[ids],
            columns=columns,
            entries=entries,
        )

    def lists_of(self, rows: np.ndarray) -> np.ndarray:
        return self.labels[rows]

    def search(
        self,
        X: Matrix,
        Q: Matrix,
        framed: FramedQueries,
        routes: np.ndarray,
        k: int,
        workers: Workers,
        exact: bool = False,
    ) -> Neighbors:
        """Find each query's k nearest rows of X in the lists on its route."""
        distances, indices = empty_neighbors(Q.shape[0], k)

        def scan(part: slice) -> None:
            queries, out = Q[part], (distances[part], indices[part])
            ruler = make_ruler(Metric(self.frame.metric), X, queries)
            terms = locate(self.columns, queries)
            scan_sparse_lists(self, ruler, terms, row_norms(queries), routes[part], *out)

        share = np.mean(routes >= 0) * routes.shape[1] / (len(self.starts) - 1)
        cost = share * (2 * len(self.entries.values) + 10 * len(self.ids)) + 1000 * k
        workers.map(scan, Q.shape[0], cost)
        return distances, indices
