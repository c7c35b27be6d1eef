import numpy as np
import pytest
from sklearn.base import clone

over = pytest.importorskip("imblearn.over_sampling")
under = pytest.importorskip("imblearn.under_sampling")


@pytest.fixture
def imbalanced(digits):
    """Eights, and a handful of ones, among all the threes."""
    X, y = digits
    rows = np.r_[np.flatnonzero(y == 3), np.flatnonzero(y == 8)[:25]]
    rows = np.r_[rows, np.flatnonzero(y == 1)[:6]]
    return X[rows, 16:32], y[rows]  # Two lines of the image, so that the classes overlap.


def share_in_common(found, expected):
    found, expected = ({*map(tuple, rows)} for rows in (found, expected))
    return len(found & expected) / len(found | expected)


@pytest.mark.parametrize(
    ("sampler", "parameter", "extra"),
    [
        (over.SMOTE(random_state=0), "k_neighbors", 1),
        (over.BorderlineSMOTE(random_state=0), "m_neighbors", 1),
        (over.ADASYN(random_state=0), "n_neighbors", 1),
        (under.EditedNearestNeighbours(), "n_neighbors", 1),
        (under.NearMiss(), "n_neighbors", 0),
    ],
    ids=lambda value: type(value).__name__ if hasattr(value, "fit") else "",
)
def test_samplers(searcher, imbalanced, sampler, parameter, extra):
    """In place of a number, a searcher must count the row itself: that is the extra."""
    expected, _ = sampler.fit_resample(*imbalanced)
    assert len(expected) != len(imbalanced[0])
    searcher.set_params(n_neighbors=getattr(sampler, parameter) + extra)
    found, _ = clone(sampler).set_params(**{parameter: searcher}).fit_resample(*imbalanced)
    assert share_in_common(found, expected) > 0.9
