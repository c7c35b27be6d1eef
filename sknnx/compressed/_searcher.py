"""A scan of every row's code, and exact re-ranking of the best."""

from __future__ import annotations

from contextlib import nullcontext
from typing import Any

import numpy as np
from sklearn.utils import get_tags

from .._core.ranking.row_filter import RowFilter
from .._core.transforms.normalizer import DOT_PRODUCT_METRICS
from .._core.utils.arrays import Matrix, Neighbors, empty_neighbors
from .._core.utils.param_checks import ParameterError, keep_parameters
from .._core.utils.threads import Workers
from .._legacy._approximate import Trial, effort_ladder
from .._legacy._recall_curve import RecallCurve
from ..base._docs import fill_docstring
from ..quantization import ProductQuantizer
from ._generic_codes import EncodedRows
from ._lossy import LossySearcher, trial_ks
from ._places import places_in, tolerated_share
from ._quantized_lists import QuantizedLists
from ._training import file_rows, is_scannable

_ENCODER_METHODS = ("get_params", "fit", "transform", "estimate_distances")


@fill_docstring
class CompressedSearcher(LossySearcher):
    """Search that scans a short code of every row, and re-ranks the best.

    Only the codes need to be in memory. The rows can stay on disk as a memory map, of
    which a query reads just its candidates, or be dropped altogether.

    Parameters
    ----------
    {n_neighbors}
    encoder : transformer, default=None
        A quantizer, a sketch, or any transformer with ``estimate_distances(Q, codes,
        metric=...)``; a clone is fitted. Sparse rows need one that takes them. None is
        a `ProductQuantizer` of 4 bits for every two features.
    n_candidates : int or "auto", default="auto"
        The rows whose true distance a query measures, and at least as many as it asks
        for. "auto" is the least that meets ``target_recall``. It can be changed after
        `fit`.
    keep_vectors : bool, default=True
        False drops the rows after `fit`. Distances are then estimates, recall is what
        the codes give, and `score` and ``X=None`` are refused.
    {metric}
    {output}
    {target_recall}
    {random_state}
    {running}

    Attributes
    ----------
    encoder_ : transformer
        The fitted clone of ``encoder``. For cosine, a quantizer learns unit vectors.
    n_candidates_ : int
        The rows that a query for ``n_neighbors`` measures.
    {estimated_recall}
    {fitted}

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from sknnx.compressed import CompressedSearcher
    >>> X = load_digits().data
    >>> CompressedSearcher(10, random_state=0).fit(X[1::2]).score(X[::2]) > 0.94
    True
    """

    _metrics = DOT_PRODUCT_METRICS
    _effort_name = "n_candidates"
    _holds_out = True

    encoder: Any
    _codes: EncodedRows | QuantizedLists

    def __init__(
        self,
        n_neighbors: int = 5,
        *,
        encoder: Any = None,
        n_candidates: int | str = "auto",
        keep_vectors: bool = True,
        metric: Any = "euclidean",
        p: float = 2,
        metric_params: dict[str, Any] | None = None,
        mode: str = "distance",
        radius: float = 1.0,
        target_recall: float = 0.95,
        random_state: Any = None,
        n_jobs: int | None = -1,
        verbose: bool = False,
    ):
        keep_parameters(self, locals())

    @property
    def n_candidates_(self) -> int:
        return int(self._effort(self.n_neighbors))

    @property
    def _takes_sparse(self) -> bool:
        encoder = getattr(self, "encoder_", self.encoder)
        return hasattr(encoder, "__sklearn_tags__") and get_tags(encoder).input_tags.sparse

    @property
    def _lossy_codes(self) -> EncodedRows | QuantizedLists:
        return self._codes

    def _max_effort(self) -> int:
        return self._n_rows

    def _check_parameters(self) -> Workers:
        encoder = self.encoder
        is_encoder = all(hasattr(encoder, name) for name in _ENCODER_METHODS)
        if encoder is not None and (not is_encoder or isinstance(encoder, type)):
            raise ParameterError(
                "encoder must be None or a transformer with estimate_distances, such as "
                f"ProductQuantizer(), got {encoder!r}."
            )
        return super()._check_parameters()

    def _build(self, X: Matrix) -> None:
        workers, metric = self._workers(), self._metric.name
        default = ProductQuantizer(-(-X.shape[1] // 2), n_bits=4)
        encoder = self._nested(default if self.encoder is None else self.encoder)
        if is_scannable(encoder):
            queries, held_out = self._typical_queries, self._held_out()
            self._codes = file_rows(X, metric, encoder, queries, held_out, workers)
        else:
            self._codes = EncodedRows.build(X, encoder.fit(X), metric, workers)
        self.encoder_ = encoder

    def _update(self, kept: np.ndarray, new: Matrix) -> bool:
        labels = np.zeros((new.shape[0], 1), np.int32)
        try:
            self._codes = self._codes.updated(self._X, kept, new, labels, self._workers())
        except ValueError:  # An encoder that is fitted afresh may take these rows.
            if not self._has_vectors:
                raise
            return False
        return True

    def _search(
        self,
        Q: Matrix,
        k: int,
        effort: float,
        workers: Workers,
        row_filter: RowFilter | None = None,
    ) -> Neighbors:
        count = max(int(effort), k) if self._has_vectors else k
        allowed = None if row_filter is None else row_filter.allowed
        distances, indices = empty_neighbors(Q.shape[0], k)

        def solve(part: slice) -> None:
            if self._has_vectors:
                found = self._codes.measure(self._X, Q[part], k, count, allowed)
            else:
                found = self._codes.estimate(Q[part], k, allowed)
            distances[part], indices[part] = found

        self._map(solve, Q.shape[0], count, workers)
        return distances, indices

    def _sift(
        self, Q: Matrix, k: int, row_filter: RowFilter, workers: Workers
    ) -> Neighbors:
        """The scan meets every allowed row, so the reach only sets the candidates."""
        return self._search(Q, k, self._effort(row_filter.n_fetched), workers, row_filter)

    def _search_cost(self, k: int) -> float:
        return self._codes.search_cost(max(int(self._effort(k)), k))

    def _scan_cost(self, n_rows: int) -> float:
        """The rows may be on disk, and a scan of codes is never in vain: favour that."""
        return 4 * super()._scan_cost(n_rows)

    def _map(self, task: Any, n_queries: int, count: int, workers: Workers) -> list[Any]:
        cost, most = self._codes.search_cost(count), self._codes.batch_size(count)
        with self._blas_limit(1) if isinstance(self._codes, EncodedRows) else nullcontext():
            return workers.map(task, n_queries, cost, max(64 >> count // 2**14, 1), most)

    def _exact_neighbors(self, Q: Matrix, k: int, workers: Workers) -> Neighbors:
        return self._exact_by_slabs(Q, k, workers)

    def _measure_curve(self, trial: Trial, workers: Workers) -> RecallCurve:
        """Read the whole curve off the places where the codes put the true neighbours."""
        distances, n = trial.truth[0], self._n_rows
        ks = trial_ks(self.n_neighbors, distances.shape[1])
        if not self._has_vectors:
            ones = np.ones((len(ks), 1))
            return self._discount(RecallCurve(ks, ones[0], ones, ones), trial, 1, workers)
        needed = np.full(distances.shape, n)
        pending, count = np.arange(len(needed)), min(1024, n)
        while True:
            needed[pending] = self._places(trial, pending, count, workers)
            is_deeper = needed > count
            if is_deeper.mean() <= tolerated_share(self.target_recall):
                break
            pending, count = np.flatnonzero(is_deeper.any(axis=1)), min(8 * count, n)
        return RecallCurve.from_needs(ks, effort_ladder(n, 1.05), needed, distances)

    def _places(
        self, trial: Trial, chosen: np.ndarray, count: int, workers: Workers
    ) -> np.ndarray:
        """Where the true neighbours come among ``count`` candidates; else last of all."""

        def locate(part: slice) -> np.ndarray:
            ranking = self._codes.ranking(trial.queries[chosen[part]], count)
            return places_in(ranking, trial.truth[1][chosen[part]], self._n_rows)

        return np.vstack(self._map(locate, len(chosen), count, workers))
