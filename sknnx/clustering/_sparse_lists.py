"""An inverted file over sparse rows, which are clustered by their dense sketches.

Sketches only choose the lists: of rows at `fit`, and of queries later. The lists hold
the sparse rows themselves, so a query finds the true best among the rows that it scans.

They hold them by column, so that a query reads only its own features. A column's entries
ascend by slot, and so fall into a run for each list that has any::

    column 7    runs      | list 0   | list 3 | list 4     |
                slots     | 2  5  9  | 41     | 50  51  58 |
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._core.distances.computer import make_computer
from .._core.distances.metrics import Metric
from .._core.distances.postings import Entries, locate, number_columns
from .._core.lists.layout import ListLayout, file_rows, lists_of, refile
from .._core.ranking.row_filter import RowFilter
from .._core.transforms.normalizer import NormalizedQueries, Normalizer
from .._core.utils.arrays import Matrix, Neighbors, empty_neighbors, row_norms
from .._core.utils.resources import require_memory
from .._core.utils.threads import Workers
from .._core.versioning import stored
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


@stored("sketch_normalizer")
@dataclass(frozen=True)
class SketchNormalizer(Normalizer):
    """The frame of the sketches, which takes queries as they are."""

    sketch: JLSketch

    def queries(self, Q: Matrix, out: NormalizedQueries | None = None) -> NormalizedQueries:
        return super().queries(self.sketch._encode(Q.astype(np.float64)), out)


@stored("sparse_lists")
@dataclass(frozen=True)
class SparseLists:
    normalizer: SketchNormalizer
    centers: np.ndarray  # One a list, and then the origin.
    starts: np.ndarray
    sizes: np.ndarray
    ids: np.ndarray  # The row in each slot.
    norms: np.ndarray  # By slot.
    columns: np.ndarray  # Those in use, ascending.
    first_runs: np.ndarray  # Of each of those.
    run_lists: np.ndarray
    runs: Entries  # The slots and the values in each.
    longest_row: int

    @classmethod
    def build(
        cls,
        X: Matrix,
        normalizer: Normalizer,
        centers: np.ndarray,
        labels: np.ndarray,
        sketch: JLSketch,
    ) -> SparseLists:
        """File row i of X in each of the lists ``labels[i]``."""
        normalizer = SketchNormalizer(
            normalizer.metric, normalizer.offset, normalizer.scale, sketch
        )
        layout = file_rows(labels, len(centers), 1)
        return cls._fill(X, normalizer, np.pad(centers, ((0, 1), (0, 0))), layout)

    def updated(
        self, X: Matrix, kept: np.ndarray, new: Matrix, labels: np.ndarray, workers: Workers
    ) -> SparseLists:
        """Only the new rows have been sketched. All are laid out again."""
        layout, _ = refile(self.ids, self.starts, kept, labels, 1)
        return self._fill(X, self.normalizer, self.centers, layout)

    @classmethod
    def _fill(
        cls,
        X: Matrix,
        normalizer: SketchNormalizer,
        centers: np.ndarray,
        layout: ListLayout,
    ) -> SparseLists:
        columns, by_slot = number_columns(X[layout.ids])
        postings = by_slot.transposed(len(columns))
        del by_slot
        labels = np.arange(len(layout.sizes), dtype=np.int32)
        labels = labels.repeat(layout.sizes)[postings.places]
        is_border = np.diff(labels, prepend=-1, append=-1) != 0
        is_border[postings.starts] = True
        (borders,) = is_border.nonzero()
        return cls(
            normalizer,
            centers,
            *layout,
            norms=row_norms(X)[layout.ids],
            columns=columns,
            first_runs=np.searchsorted(borders, postings.starts),
            run_lists=labels[borders[:-1]],
            runs=postings._replace(starts=borders),
            longest_row=int(np.diff(X.indptr).max()),
        )

    def lists_of(self, rows: np.ndarray) -> np.ndarray:
        return lists_of(self.ids, self.starts, rows)

    def search_cost(self, k: int, n_lists: float) -> float:
        """Rough nanoseconds for one query that scans that many lists."""
        n_terms = len(self.runs.values) / len(self.ids)
        scanning = n_lists * (len(self.ids) / len(self.sizes) * (2 + n_terms / 8) + 20)
        return scanning + n_terms * len(self.sizes) / 2 + k * (1000 + 30 * n_terms)

    def search(
        self,
        X: Matrix,
        Q: Matrix,
        normalized: NormalizedQueries,
        routes: np.ndarray,
        k: int,
        workers: Workers,
        exact: bool = False,
        row_filter: RowFilter | None = None,
    ) -> Neighbors:
        """Find each query's k nearest rows of X in the lists on its route."""
        depth = k if row_filter is None else row_filter.n_fetched
        distances, indices = empty_neighbors(Q.shape[0], depth)

        def scan(part: slice) -> None:
            queries, out = Q[part], (distances[part], indices[part])
            computer = make_computer(Metric(self.normalizer.metric), X, queries)
            terms = locate(self.columns, queries)
            scan_sparse_lists(self, computer, terms, row_norms(queries), routes[part], *out)

        n_lists = np.count_nonzero(routes >= 0) / len(routes)
        workers.map(scan, Q.shape[0], self.search_cost(depth, n_lists))
        return (
            (distances, indices)
            if row_filter is None
            else row_filter.keep((distances, indices), k)
        )
