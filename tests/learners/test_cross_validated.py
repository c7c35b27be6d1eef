import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from sklearn import neighbors
from sklearn.datasets import make_classification
from sklearn.model_selection import GridSearchCV, GroupKFold, LeaveOneOut

import sknnx
from sknnx import KNeighborsClassifierCV, KNeighborsRegressorCV

X, Y = make_classification(90, 5, n_informative=3, flip_y=0.2, random_state=0)
GRID = {"n_neighbors": [1, 4, 9], "weights": ["uniform", "distance"]}


def on_other_rows(estimator, X, y):
    return estimator.score(X[::2] + 0.5, y[::2]) - estimator.n_neighbors / 100


@pytest.mark.parametrize(
    ("name", "params", "groups"),
    [
        ("KNeighborsClassifier", {"cv": 3}, None),
        ("KNeighborsClassifier", {"cv": 3, "scoring": "roc_auc"}, None),
        ("KNeighborsClassifier", {"cv": 3, "scoring": on_other_rows}, None),
        ("KNeighborsClassifier", {"cv": GroupKFold(3)}, np.arange(90) % 7),
        ("KNeighborsRegressor", {"cv": 3, "scoring": "neg_median_absolute_error"}, None),
    ],
)
def test_the_results_are_those_of_a_grid_search(name, params, groups):
    ours = getattr(sknnx, f"{name}CV")(**GRID, **params).fit(X, Y, groups=groups)
    theirs = GridSearchCV(getattr(neighbors, name)(), GRID, **params).fit(
        X, Y, groups=groups
    )
    assert ours.cv_results_["params"] == theirs.cv_results_["params"]
    for key in ("split1", "mean", "std", "rank"):
        key += "_test_score"
        assert_allclose(ours.cv_results_[key], theirs.cv_results_[key], atol=1e-9)
    assert {
        "n_neighbors": ours.n_neighbors_,
        "weights": ours.weights_,
    } == theirs.best_params_
    assert ours.best_score_ == pytest.approx(theirs.best_score_)
    assert_allclose(ours.predict(X + 0.3), theirs.predict(X + 0.3))


def test_leave_one_out():
    rows, y = X[:20], Y[:20]
    expected = GridSearchCV(neighbors.KNeighborsClassifier(), GRID, cv=LeaveOneOut())
    expected.fit(rows, y)
    model = KNeighborsClassifierCV(**GRID).fit(rows, y)
    key = "mean_test_score"
    assert_allclose(model.cv_results_[key], expected.cv_results_[key])
    assert_array_equal(model.predict(rows), expected.predict(rows))


@pytest.mark.parametrize(("cv", "n_searches"), [(None, 1), (LeaveOneOut(), 1), (4, 4)])
def test_one_search_a_fold(cv, n_searches):
    searches = []

    class Counting(sknnx.BruteSearcher):
        def kneighbors(self, *arguments):
            searches.append(arguments)
            return super().kneighbors(*arguments)

    KNeighborsClassifierCV(cv=cv, searcher=Counting()).fit(X, Y)
    assert len(searches) == n_searches


@pytest.mark.parametrize("cv", [None, 3])
def test_precomputed_distances(cv):
    direct = KNeighborsRegressorCV(cv=cv).fit(X, Y)
    given = KNeighborsRegressorCV(cv=cv, metric="precomputed").fit(cdist(X, X), Y)
    assert_allclose(*(model.cv_results_["mean_test_score"] for model in (direct, given)))


def test_a_zero_weight_is_the_same_as_no_row():
    kept = np.arange(90) % 3 > 0
    models = (
        KNeighborsRegressorCV().fit(X, Y, kept),
        KNeighborsRegressorCV().fit(X[kept], Y[kept]),
    )
    assert_allclose(*(model.cv_results_["mean_test_score"] for model in models))


def test_too_many_neighbours_score_nan():
    model = KNeighborsClassifierCV([50, 3], weights="uniform").fit(X[:20], Y[:20])
    assert np.isnan(model.cv_results_["mean_test_score"]).tolist() == [True, False]
    assert model.n_neighbors_ == model.kneighbors(X)[1].shape[1] == 3


@pytest.mark.parametrize(
    ("params", "groups", "message"),
    [
        ({}, Y, "GroupKFold"),
        ({"n_neighbors": []}, None, "a value to try"),
        ({"n_neighbors": 90}, None, "too small"),
        ({"weights": ["even"]}, None, "weights must be"),
        ({"scoring": ["accuracy", "f1"]}, None, "one scorer"),
        ({"cv": []}, None, "no splits"),
    ],
)
def test_refusals(params, groups, message):
    with pytest.raises(ValueError, match=message):
        KNeighborsClassifierCV(**params).fit(X, Y, groups=groups)
