"""A pytest plugin that puts our classes under scikit-learn's names, for its own tests."""

import sklearn.cluster
import sklearn.impute
import sklearn.neighbors

import sknnx.learners
from sknnx.learners._base import KNeighborsEstimator


def pytest_configure():
    # A test asks by this class whether an estimator takes k or a radius.
    sklearn.neighbors._base.KNeighborsMixin = KNeighborsEstimator
    # The function `dbscan` looks the class up in its private module.
    modules = sklearn.neighbors, sklearn.impute, sklearn.cluster, sklearn.cluster._dbscan
    for module in modules:
        for name in sknnx.learners.__all__:
            if hasattr(module, name):
                setattr(module, name, getattr(sknnx.learners, name))
