"""Nearest-neighbour search as scikit-learn estimators, at the recall you ask for."""

from . import (
    diagnostics,
    distributed,
    evaluation,
    graphs,
    hashing,
    io,
    reductions,
    sketching,
)
from ._storage import format1 as _format1
from ._storage import load, save
from .auto import AutoSearcher
from .base import ApproximateSearcher, Column, NeighborsSearcher
from .clustering import IVFSearcher
from .compressed import CompressedSearcher
from .exact import BruteSearcher
from .graphs import (
    DelaunaySearcher,
    HNSWSearcher,
    KNNGraphSearcher,
    NSWSearcher,
    VamanaSearcher,
)
from .hashing import (
    BitSamplingHash,
    CrossPolytopeHash,
    HyperplaneHash,
    LSHSearcher,
    MinHash,
    PStableHash,
)
from .learners import (
    DBSCAN,
    KNeighborsClassifier,
    KNeighborsClassifierCV,
    KNeighborsRegressor,
    KNeighborsRegressorCV,
    KNeighborsTransformer,
    KNNImputer,
    LocalOutlierFactor,
    NearestNeighbors,
    NeighborGraph,
    RadiusNeighborsClassifier,
    RadiusNeighborsRegressor,
    RadiusNeighborsTransformer,
    kneighbors_graph,
    radius_neighbors_graph,
)
from .quantization import (
    AdditiveQuantizer,
    OptimizedProductQuantizer,
    ProductQuantizer,
    RaBitQuantizer,
    ResidualQuantizer,
    ScalarQuantizer,
    ScoreAwareQuantizer,
    VectorQuantizer,
)
from .sampling import BoundedMESearcher, WedgeSamplingSearcher
from .sketching import AsymmetricSketch, JLSketch, ThresholdSamplingSketch
from .sparse import InvertedIndexSearcher
from .trees import (
    BallTreeSearcher,
    CoverTreeSearcher,
    KDTreeSearcher,
    RPForestSearcher,
    SpillTreeSearcher,
    VPTreeSearcher,
)

_format1.install()

__version__ = "0.1.0"

__all__ = [
    "DBSCAN",
    "AdditiveQuantizer",
    "ApproximateSearcher",
    "AsymmetricSketch",
    "AutoSearcher",
    "BallTreeSearcher",
    "BitSamplingHash",
    "BoundedMESearcher",
    "BruteSearcher",
    "Column",
    "CompressedSearcher",
    "CoverTreeSearcher",
    "CrossPolytopeHash",
    "DelaunaySearcher",
    "HNSWSearcher",
    "HyperplaneHash",
    "IVFSearcher",
    "InvertedIndexSearcher",
    "JLSketch",
    "KDTreeSearcher",
    "KNNGraphSearcher",
    "KNNImputer",
    "KNeighborsClassifier",
    "KNeighborsClassifierCV",
    "KNeighborsRegressor",
    "KNeighborsRegressorCV",
    "KNeighborsTransformer",
    "LSHSearcher",
    "LocalOutlierFactor",
    "MinHash",
    "NSWSearcher",
    "NearestNeighbors",
    "NeighborGraph",
    "NeighborsSearcher",
    "OptimizedProductQuantizer",
    "PStableHash",
    "ProductQuantizer",
    "RPForestSearcher",
    "RaBitQuantizer",
    "RadiusNeighborsClassifier",
    "RadiusNeighborsRegressor",
    "RadiusNeighborsTransformer",
    "ResidualQuantizer",
    "ScalarQuantizer",
    "ScoreAwareQuantizer",
    "SpillTreeSearcher",
    "ThresholdSamplingSketch",
    "VPTreeSearcher",
    "VamanaSearcher",
    "VectorQuantizer",
    "WedgeSamplingSearcher",
    "diagnostics",
    "distributed",
    "evaluation",
    "graphs",
    "hashing",
    "io",
    "kneighbors_graph",
    "load",
    "radius_neighbors_graph",
    "reductions",
    "save",
    "sketching",
]
