"""Locality-sensitive hashing as a searcher: tables, multi-probe and votes."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._core.distances.computer import DistanceComputer
from .._core.ranking.vote_counter import VoteCounter
from .._core.transforms.mips import MIPSTransform
from .._core.transforms.normalizer import DOT_PRODUCT_METRICS
from .._core.utils.arrays import Matrix, largest_value, row_norms
from .._core.utils.param_checks import check_count, is_auto, keep_parameters
from .._core.utils.threads import Workers
from .._legacy._voting import _VotingSearcher
from ..base._docs import fill_docstring
from ..reductions import InnerProductToEuclidean
from ._family import HashFamily
from ._hash_tables import FAMILIES, HashTables, choose_family
from ._multi_probe import MultiProbe

_MOST_HASHES = 64
_N_TRIAL_TABLES = 8
# The hashes are drawn anew for rows with values this many times the largest before, or
# when buckets have grown this many times as crowded.
_GREATEST_DRIFT = 8


@fill_docstring
class LSHSearcher(_VotingSearcher):
    """Multi-probe locality-sensitive hashing, on dense or sparse rows.

    Each table files the rows by several hashes at once. A query opens its own bucket in
    each table, and then those that it most nearly fell in.

    Parameters
    ----------
    {n_neighbors}
    family : hash family or "auto", default="auto"
        "auto" is `PStableHash` for Euclidean and Manhattan distance, `HyperplaneHash` for
        cosine and inner product, `BitSamplingHash` for Hamming distance and `MinHash` for
        Jaccard distance. The angular families also serve Euclidean distance, and see
        dense rows from their centre. The searcher sets a clone's ``n_hashes`` and seed.
    n_tables : int, default=64
        More tables answer sooner. Each takes 5 bytes a row, and up to 8 in a small index.
    n_hashes : int or "auto", default="auto"
        The hashes in a table's key. "auto" adds them until a usual row shares its bucket
        with twice the fourth root of the number of rows.
    n_probes : int or "auto", default="auto"
        The buckets that a query opens, over all tables; ``n_tables`` is classic LSH.
        "auto" is the least that meets ``target_recall``. It can be changed after `fit`.
    candidate_share : float or "auto", default="auto"
        Each bucket votes for its rows, and the rows with the most votes are measured: as
        many as this share of the votes. A query's most crowded buckets get no vote, unless
        the share is 1, which measures every row in every bucket.
    {metric}
    {output}
    {target_recall}
    {random_state}
    {running}

    Attributes
    ----------
    family_ : hash family
        The fitted family, with the hashes of all tables.
    n_hashes_ : int
        The hashes in a table's key.
    n_probes_ : int
        The buckets that a query for ``n_neighbors`` opens.
    candidate_share_ : float
        The share in use.
    {estimated_recall}
    {fitted}

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from sknnx.hashing import LSHSearcher
    >>> X = load_digits().data
    >>> LSHSearcher(10, random_state=0).fit(X[1::2]).score(X[::2]) > 0.94
    True
    """

    _metrics = tuple(FAMILIES)
    _takes_sparse = True
    _effort_name = "n_probes"

    family: HashFamily | str
    n_tables: int
    n_hashes: int | str

    def __init__(
        self,
        n_neighbors: int = 5,
        *,
        family: HashFamily | str = "auto",
        n_tables: int = 64,
        n_hashes: int | str = "auto",
        n_probes: int | str = "auto",
        candidate_share: float | str = "auto",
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
    def n_probes_(self) -> int:
        return int(self._effort(self.n_neighbors))

    def _max_effort(self) -> int:
        # A probe costs about what a distance does, so more than this would be waste.
        n_tables, n = self._tables.rows.shape
        return n_tables + n

    def _build(self, X: Matrix) -> None:
        n, metric, workers = X.shape[0], self._metric.name, self._workers()
        n_tables = check_count("n_tables", self.n_tables)
        HashTables.require_room(n_tables, n, "Lower n_tables.")
        also = ("cosine", "euclidean") if metric in DOT_PRODUCT_METRICS else ()
        family = choose_family(self.family, metric, also)
        self._prepare_voting(n_tables)
        self._reduction = self._choose_reduction(X, family, workers.quiet)
        rng, bucket_size = self._rng(), max(2 * n**0.25, 4)
        rows = rng.choice(n, min(n, max(int(4 * n / bucket_size), 1000)), replace=False)
        sample = self._row_images(X[np.sort(rows)])
        family.set_params(n_hashes=1, random_state=self._seed).fit(sample)
        if is_auto(self.n_hashes):
            self.n_hashes_ = _count_hashes(family, sample, bucket_size * len(rows) / n, rng)
        else:
            self.n_hashes_ = check_count("n_hashes", self.n_hashes, or_auto=True)
        self.family_ = family._redrawn(n_tables * self.n_hashes_, rng)
        self._tables = HashTables.build(
            X, self.family_, n_tables, workers, self._row_images, max(n // 4, min(n, 2**14))
        )
        self._largest_value = largest_value(X, workers.quiet)
        self._longest = row_norms(X).max() if metric == "inner_product" else np.inf
        self._built_crowding = self._tables.crowding
        self._bucket_size = self._built_crowding / 4

    def _update(self, kept: np.ndarray, new: Matrix) -> bool:
        workers, old = self._workers(), self._tables
        if new.shape[0] and (
            largest_value(new, workers.quiet) > _GREATEST_DRIFT * self._largest_value
            or row_norms(new).max() > self._longest  # It would have no lifted image.
        ):
            return False
        added = HashTables.build(
            new, self.family_, len(old.rows), workers, self._row_images, old.n_buckets
        )
        self._tables = old.merged(kept, added, workers)
        self._sq4_filter = self._sq4_filter and self._sq4_filter.updated(
            kept, new, workers.quiet
        )
        crowding = self._tables.crowding
        self._bucket_size = crowding / 4
        return crowding <= _GREATEST_DRIFT * self._built_crowding

    def _choose_reduction(
        self, X: Matrix, family: HashFamily, workers: Workers
    ) -> MIPSTransform | InnerProductToEuclidean | None:
        """What takes rows to where the family's distance ranks them as the metric does."""
        metric = self._metric.name
        if family._metric_name != "cosine" and metric not in ("cosine", "inner_product"):
            return None
        if not sp.issparse(X):
            return MIPSTransform.fit(X, metric, workers)
        return InnerProductToEuclidean().fit(X) if metric == "inner_product" else None

    def _row_images(self, X: Matrix) -> Matrix:
        if isinstance(self._reduction, MIPSTransform):
            return self._reduction.rows(X)
        return X if self._reduction is None else sp.csr_array(self._reduction._map_rows(X))

    def _query_images(self, Q: Matrix) -> Matrix:
        if isinstance(self._reduction, MIPSTransform):
            return self._reduction.queries(Q)
        return Q if self._reduction is None else self._reduction._map_queries(Q)

    def _vote_counter(
        self, computer: DistanceComputer, Q: Matrix, n_buckets: int
    ) -> VoteCounter:
        values, costs = self.family_._choices(self._query_images(Q))
        thrifty = self.candidate_share_ < 1
        return MultiProbe(self._tables, computer, values, costs, n_buckets, thrifty)


def _count_hashes(
    family: HashFamily, sample: Matrix, n_companions: float, rng: np.random.Generator
) -> int:
    """The hashes after which the median row of the sample shares a key with so few."""
    n, step = sample.shape[0], 4
    keys = rng.integers(2**62, size=(_N_TRIAL_TABLES, 1))  # No two tables share a key.
    for n_hashes in range(_MOST_HASHES):
        if n_hashes % step == 0:
            hashes = family._redrawn(step * len(keys), rng).transform(sample)
            hashes = np.asarray(hashes).T.reshape(step, len(keys), n)
        keys = (keys + hashes[n_hashes % step]) * (2 * rng.integers(2**62) + 1)
        sizes = np.unique(keys, return_counts=True)[1]
        if np.median(np.repeat(sizes, sizes)) - 1 <= n_companions:
            break
    return n_hashes + 1
