"""DelaunaySearcher stays exact on the points that trouble Qhull."""

import numpy as np
import pytest
from oracle import checked_recall

from sknnx.graphs import DelaunaySearcher

TURNS = np.linspace(0, 2 * np.pi, 200, endpoint=False)
SHAPES = {
    "collinear": lambda rng: rng.random((300, 1)) * [1, 2, -3] + 5,
    "nearly collinear": lambda rng: rng.random((300, 2)) * [1, 1e-12],
    "cocircular": lambda rng: np.c_[np.cos(TURNS), np.sin(TURNS)],
    "lattice": lambda rng: np.indices((6, 6, 6)).reshape(3, -1).T,
    "copies": lambda rng: rng.integers(4, size=(300, 2)),
    "twins": lambda rng: (
        np.tile(rng.random((200, 2)), (2, 1)) + 1e-13 * rng.random((400, 2))
    ),
    "plane in 50": lambda rng: rng.random((300, 2)) @ rng.random((2, 50)),
    "far groups": lambda rng: rng.random((400, 2)) + 1e8 * rng.integers(3, size=(400, 2)),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("metric", ["euclidean", "cosine", "inner_product"])
@pytest.mark.parametrize("n_long_edges", [0, 2])
def test_degenerate_points(shape, metric, n_long_edges, rng):
    X = SHAPES[shape](rng)
    Q = np.vstack([X[::9], X[::9] + rng.normal(size=X[::9].shape), X.mean(axis=0)])
    searcher = DelaunaySearcher(metric=metric, n_long_edges=n_long_edges, random_state=0)
    searcher.fit(X)
    for k in (1, 12):
        found = searcher._held_index.search(
            Q, k, None, searcher._workers()
        )  # With no repair.
        assert checked_recall(found, Q, X, metric) == 1


def test_the_graph_is_sparse_and_long_edges_add_to_it(rng):
    X = rng.random((1000, 2))
    plain, long = (DelaunaySearcher(n_long_edges=n).fit(X).graph_ for n in (0, 1))
    assert plain.nnz < 6000 < long.nnz
    assert (long - plain).min() == 0


def test_too_many_dimensions_are_refused(rng):
    with pytest.raises(ValueError, match=r"12 or more dimensions.*VamanaSearcher"):
        DelaunaySearcher().fit(rng.random((5000, 12)))
