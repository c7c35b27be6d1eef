"""A pytest plugin that puts our classes under scikit-learn's names, for its own tests."""

import sklearn.cluster
import sklearn.impute
import sklearn.neighbors

import sknnx.learners


def pytest_configure():
    # The function `dbscan` looks the class up in its private module.
    modules = sklearn.neighbors, sklearn.impute, sklearn.cluster, sklearn.cluster._dbscan
    for module in modules:
        for name in sknnx.learners.__all__:
            if hasattr(module, name):
                setattr(module, name, getattr(sknnx.learners, name))
