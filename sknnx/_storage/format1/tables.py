"""The form of each family's tables, and the paths that format 1 knew estimators by."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from ...base._dynamic import DynamicIndex
from ...base._index import Index

State: TypeAlias = dict[str, Any]

Records: TypeAlias = dict[str, tuple[str, dict[str, str] | Callable[[State], None]]]
"""From a record's path to its tag, and its fields' new names or what edits its fields.

Estimators may share a record, so an edit must do nothing the second time.
"""

Estimators: TypeAlias = dict[type, Callable[[State], None]]
"""What edits the fitted state of an estimator, or of one derived from it."""

PATHS = {
    "sknnx.auto._plans": ["UncodedBruteSearcher"],
    "sknnx.auto._searcher": ["AutoSearcher"],
    "sknnx.clustering._ivf": ["IVFSearcher"],
    "sknnx.compressed._searcher": ["CompressedSearcher"],
    "sknnx.distributed._searcher": ["ShardedSearcher"],
    "sknnx.exact._brute": ["BruteSearcher"],
    "sknnx.graphs._delaunay": ["DelaunaySearcher"],
    "sknnx.graphs._hnsw": ["HNSWSearcher"],
    "sknnx.graphs._knn": ["KNNGraphSearcher"],
    "sknnx.graphs._nsw": ["NSWSearcher"],
    "sknnx.graphs._vamana": ["VamanaSearcher"],
    "sknnx.hashing._location": ["PointLocator", "RadiusLadder"],
    "sknnx.hashing._lsh": ["LSHSearcher"],
    "sknnx.hashing._projections": ["CrossPolytopeHash", "HyperplaneHash", "PStableHash"],
    "sknnx.hashing._sets": ["BitSamplingHash", "MinHash"],
    "sknnx.learners._classifier": ["KNeighborsClassifier"],
    "sknnx.learners._regressor": ["KNeighborsRegressor"],
    "sknnx.quantization._additive": ["AdditiveQuantizer", "ResidualQuantizer"],
    "sknnx.quantization._product": [
        "OptimizedProductQuantizer",
        "ProductQuantizer",
        "VectorQuantizer",
    ],
    "sknnx.quantization._rabit": ["RaBitQuantizer"],
    "sknnx.quantization._scalar": ["ScalarQuantizer"],
    "sknnx.quantization._score_aware": ["ScoreAwareQuantizer"],
    "sknnx.reductions": [
        "CosineToInnerProduct",
        "EuclideanToInnerProduct",
        "InnerProductToEuclidean",
        "InnerProductToSparseEuclidean",
    ],
    "sknnx.sampling._bounded_me": ["BoundedMESearcher"],
    "sknnx.sampling._wedge": ["WedgeSamplingSearcher"],
    "sknnx.sketching._asymmetric": ["AsymmetricSketch"],
    "sknnx.sketching._jl": ["JLSketch"],
    "sknnx.sketching._threshold": ["ThresholdSamplingSketch"],
    "sknnx.sparse._inverted": ["InvertedIndexSearcher"],
    "sknnx.trees._ball": ["BallTreeSearcher"],
    "sknnx.trees._cover": ["CoverTreeSearcher"],
    "sknnx.trees._forest": ["RPForestSearcher", "SpillTreeSearcher"],
    "sknnx.trees._kd": ["KDTreeSearcher"],
    "sknnx.trees._vantage": ["VPTreeSearcher"],
}


def rename(state: State, names: dict[str, str]) -> None:
    state.update({new: state.pop(old) for old, new in names.items() if old in state})


def pack(state: State, kind: type[Index], **fields: Any) -> None:
    """Put the attributes that every searcher had, and some more fields, into an index."""
    index = kind(
        X=state.pop("_X"),
        metric=state.pop("_metric"),
        curve=state.pop("_curve", None),
        keeps_rows=state.pop("_has_vectors", True),
        **fields,
    )
    state["_dynamic"] = DynamicIndex(
        index,
        state.pop("_ledger"),
        state.pop("_strangers", np.empty(0, np.int64)),
        state.pop("_queries", None),
        state.pop("_n_changed", 0),
    )
