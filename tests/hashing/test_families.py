"""The hash families against their collision probabilities."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from oracle import true_distances
from sklearn.base import clone
from sklearn.utils.estimator_checks import parametrize_with_checks

from sknnx.hashing import (
    BitSamplingHash,
    CrossPolytopeHash,
    HyperplaneHash,
    MinHash,
    PStableHash,
)

FAMILIES = [
    BitSamplingHash(),
    MinHash(),
    HyperplaneHash(),
    CrossPolytopeHash(),
    CrossPolytopeHash(rotation="gaussian", n_axes=5),
    PStableHash(),
    PStableHash(p=1),
]


@parametrize_with_checks(FAMILIES)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("family", FAMILIES, ids=repr)
def test_collision_rates_match_the_formula(family, rng):
    angles = np.array([0, 0.15, 0.4, 0.8, 1.3, 2.2])[:, None]
    first, second = rng.normal(size=(2, 64))
    X = np.cos(angles) * first + np.sin(angles) * second
    if family._metric_name in ("hamming", "jaccard"):
        X = X > 0
    family = clone(family).set_params(n_hashes=6000, random_state=0)
    hashes = family.fit_transform(X)
    distances = true_distances(X[:1], X, family._metric_name)[0]
    expected = family.collision_probability(distances)
    assert np.ptp(expected) > 0.4
    assert_allclose((hashes == hashes[0]).mean(axis=1), expected, atol=0.025)


@pytest.mark.parametrize("family", FAMILIES, ids=repr)
def test_sparse_rows_and_choices_agree_with_the_hashes(family, rng):
    X = rng.normal(size=(50, 30)) * (rng.random((50, 30)) < 0.3)
    family = clone(family).set_params(random_state=0).fit(X)
    hashes = family.transform(X)
    assert_array_equal(family.transform(sp.csr_array(X)), hashes)
    values, costs = family._choices(X, 12)
    assert_array_equal(values[..., 0], hashes)
    assert not costs[..., 0].any()
    assert (costs[..., 1:] >= costs[..., :-1]).all()
    with pytest.raises(ValueError, match="lies between"):
        family.collision_probability(-1)


def test_the_width_follows_the_scale_of_the_data(rng):
    X = rng.normal(size=(200, 5))
    small, large = (PStableHash(random_state=0).fit(X * scale) for scale in (1, 2.0**70))
    assert large.width_ == small.width_ * 2.0**70
    assert_array_equal(large.transform(X * 2.0**70), small.transform(X))


@pytest.mark.parametrize(
    "family",
    [PStableHash(p=3), PStableHash(width=0), CrossPolytopeHash(rotation=1), MinHash(0)],
    ids=repr,
)
def test_bad_parameters_are_named(family):
    with pytest.raises(ValueError, match=repr(family).split("(")[1].split("=")[0]):
        family.fit(np.eye(3))
