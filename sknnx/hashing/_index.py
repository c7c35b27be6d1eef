"""The index of `LSHSearcher`: hash tables whose buckets vote for their rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Self, TypeAlias

import numpy as np
import scipy.sparse as sp

from .._core.distances.computer import DistanceComputer
from .._core.transforms.mips import MIPSTransform
from .._core.utils.arrays import Matrix, largest_value, row_norms
from .._core.versioning import stored
from ..base._params import BuildContext
from ..base._voting import VotingIndex
from ..reductions import InnerProductToEuclidean
from ._family import HashFamily
from ._hash_tables import HashTables
from ._multi_probe import MultiProbe

Reduction: TypeAlias = MIPSTransform | InnerProductToEuclidean | None
"""What maps rows to where a family's distance ranks them as the metric does."""

# The hashes are drawn anew for rows with values this many times the largest before, or
# when buckets have grown this many times as crowded.
_GREATEST_DRIFT = 8
_MOST_CHOICES = 12  # The values of one hash that multi-probe may try.


@stored("lsh_index")
@dataclass(frozen=True, kw_only=True)
class LSHIndex(VotingIndex):
    family: HashFamily
    reduction: Reduction
    tables: HashTables
    # These three are as they were when the hashes were drawn.
    largest_value: float
    largest_norm: float  # A longer row cannot be lifted. Infinite if none is.
    crowding: float

    @property
    def max_effort(self) -> int:
        # A probe costs about what a distance does, so more than this would be waste.
        return len(self.tables.rows) + self.n_rows

    def vote_counter(
        self, computer: DistanceComputer, Q: Matrix, n_buckets: int
    ) -> MultiProbe:
        if isinstance(self.reduction, MIPSTransform):
            Q = self.reduction.queries(Q)
        elif self.reduction is not None:
            Q = self.reduction._map_queries(Q)
        values, costs = self.family._choices(Q, _MOST_CHOICES)
        skips_crowded = self.candidate_share < 1
        return MultiProbe(self.tables, computer, values, costs, n_buckets, skips_crowded)

    def updated(
        self, X: Matrix, kept: np.ndarray, new: Matrix, context: BuildContext
    ) -> Self | None:
        workers, old, sq4_filter = context.workers, self.tables, self.sq4_filter
        if new.shape[0] and (
            largest_value(new, workers.quiet) > _GREATEST_DRIFT * self.largest_value
            or row_norms(new).max() > self.largest_norm
        ):
            return None
        reduce, n_tables = partial(map_rows, self.reduction), len(old.rows)
        added = HashTables.build(new, self.family, n_tables, workers, reduce, old.n_buckets)
        tables = old.merged(kept, added, workers)
        if (crowding := tables.crowding) > _GREATEST_DRIFT * self.crowding:
            return None
        sq4_filter = sq4_filter and sq4_filter.updated(kept, new, workers.quiet)
        return replace(
            self, X=X, tables=tables, sq4_filter=sq4_filter, bucket_size=crowding / 4
        )


def choose_reduction(X: Matrix, family: HashFamily, context: BuildContext) -> Reduction:
    metric = context.metric.name
    if family._metric_name != "cosine" and metric not in ("cosine", "inner_product"):
        return None
    if not sp.issparse(X):
        return MIPSTransform.fit(X, metric, context.workers.quiet)
    return InnerProductToEuclidean().fit(X) if metric == "inner_product" else None


def map_rows(reduction: Reduction, X: Matrix) -> Matrix:
    if isinstance(reduction, MIPSTransform):
        return reduction.rows(X)
    return X if reduction is None else sp.csr_array(reduction._map_rows(X))
