"""scikit-learn's neighbour estimators, as thin layers over any searcher."""

from ._classifier import KNeighborsClassifier, RadiusNeighborsClassifier
from ._cross_validated import KNeighborsClassifierCV, KNeighborsRegressorCV
from ._dbscan import DBSCAN
from ._imputer import KNNImputer
from ._lof import LocalOutlierFactor
from ._neighbor_graph import NeighborGraph
from ._regressor import KNeighborsRegressor, RadiusNeighborsRegressor
from ._transformers import KNeighborsTransformer, RadiusNeighborsTransformer
from ._unsupervised import NearestNeighbors, kneighbors_graph, radius_neighbors_graph

__all__ = [
    "DBSCAN",
    "KNNImputer",
    "KNeighborsClassifier",
    "KNeighborsClassifierCV",
    "KNeighborsRegressor",
    "KNeighborsRegressorCV",
    "KNeighborsTransformer",
    "LocalOutlierFactor",
    "NearestNeighbors",
    "NeighborGraph",
    "RadiusNeighborsClassifier",
    "RadiusNeighborsRegressor",
    "RadiusNeighborsTransformer",
    "kneighbors_graph",
    "radius_neighbors_graph",
]
