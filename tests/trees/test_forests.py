"""The randomised trees against the book's bounds."""

import numpy as np
import pytest
from oracle import checked_recall, manifold
from scipy.spatial.distance import cdist

from sknnx.trees import RPForestSearcher, SpillTreeSearcher

DIRECTIONS = ["rotated", "dense", "sparse", "principal", "max_margin"]


def failures_and_potentials(searcher, shrink, rng):
    """The failure rate of one defeatist tree, and each query's potential by depth."""
    X = rng.normal(size=(1024, 8))
    Q = X[:300] + 0.005 * rng.normal(size=(300, 8))
    distances = cdist(Q, X)
    searcher.set_params(n_trees=1, n_leaves=1, leaf_size=32, directions="dense")
    answers = [
        searcher.set_params(random_state=seed).fit(X).kneighbors(Q, 1)[1].ravel()
        for seed in range(20)
    ]
    n_levels = int(np.log(1024 / 32) / -np.log(shrink)) + 1
    sizes = (1024 * shrink ** np.arange(n_levels)).astype(int)
    ordered = np.sort(distances)
    sums = (ordered[:, :1] / ordered[:, 1:]).cumsum(axis=1)  # From the second neighbour.
    return np.mean(answers != distances.argmin(axis=1)), sums[:, sizes - 2] / sizes


def test_rp_tree_fails_less_than_its_bound(rng):
    rate, potentials = failures_and_potentials(RPForestSearcher(), 0.75, rng)
    assert 0 < rate < (potentials * np.log(2 * np.e / potentials)).sum(axis=1).mean() < 0.6


def test_spill_tree_fails_less_than_its_bound_and_than_a_plain_cut(rng):
    rate, potentials = failures_and_potentials(SpillTreeSearcher(overlap=0.1), 0.6, rng)
    plain, _ = failures_and_potentials(SpillTreeSearcher(overlap=0), 0.5, rng)
    assert rate < potentials.sum(axis=1).mean() / (2 * 0.1) < 0.3
    assert rate < plain / 3


@pytest.mark.parametrize("directions", DIRECTIONS)
@pytest.mark.parametrize("metric", ["euclidean", "inner_product"])
def test_every_direction_meets_the_target_from_few_leaves(directions, metric):
    X, Q = manifold(4000, 20, n_queries=500)
    searcher = RPForestSearcher(
        directions=directions, metric=metric, target_recall=0.9, random_state=0
    ).fit(X)
    assert checked_recall(searcher.kneighbors(Q), Q, X, metric) > 0.885
    assert searcher.n_leaves_ < searcher._held_index.max_effort / 5
    assert searcher.fit(np.ones((200, 20))).score(Q) == 1


@pytest.mark.parametrize("directions", ["principal", "max_margin"])
def test_learnt_directions_beat_random_ones(directions):
    X, Q = manifold(4000, 64)
    learnt, blind = (
        RPForestSearcher(n_trees=2, n_leaves=2, directions=name, random_state=0).fit(X)
        for name in (directions, "dense")
    )
    assert learnt.score(Q) > blind.score(Q) + 0.05


def test_cuts_fall_in_the_middle_half_and_trees_partition_the_rows(rng):
    X = rng.normal(size=(1000, 3))
    forest = (
        RPForestSearcher(n_trees=50, leaf_size=999, n_leaves=1).fit(X)._held_index.forest
    )
    fractions = np.diff(forest.cuts[["first", "second"]][1::3].tolist()) / 1000
    assert 0.25 <= fractions.min() < 0.4 < 0.6 < fractions.max() <= 0.75
    assert (np.sort(forest.rows.reshape(50, -1)) == np.arange(1000)).all()


def test_rotation_finds_the_few_features_that_vary(rng):
    # Without it nearly every cut would be along a constant feature, and so at random.
    X, Q = np.split(np.pad(rng.normal(size=(1200, 2)), ((0, 0), (0, 62))), [1000])
    searcher = RPForestSearcher(1, n_trees=1, n_leaves=1, candidate_share=1, random_state=0)
    assert searcher.fit(X).score(Q) > 0.6


def test_a_spill_tree_knows_its_size_and_refuses_too_much(rng):
    X = rng.normal(size=(5000, 3))
    searcher = SpillTreeSearcher(overlap=0.1, n_trees=1, leaf_size=50, n_leaves=1).fit(X)
    assert len(searcher._held_index.forest.rows) == round(searcher.n_copies_ * 5000)
    assert len(set(searcher._held_index.forest.rows)) == 5000
    formula = 50 * 100 ** (1 / (1 - np.log2(1.2))) / 5000
    assert searcher.n_copies_ == pytest.approx(formula, rel=0.25)
    with pytest.raises(MemoryError, match=r"GiB.*Lower overlap"):
        SpillTreeSearcher(overlap=0.45).fit(X)


@pytest.mark.parametrize(
    "params",
    [
        {"overlap": 0.5},
        {"n_trees": 0},
        {"leaf_size": "big"},
        {"directions": "pca"},
        {"candidate_share": 2},
    ],
)
def test_bad_parameters_are_named(params):
    with pytest.raises(ValueError, match=next(iter(params))):
        SpillTreeSearcher(**params).fit(np.eye(3))
