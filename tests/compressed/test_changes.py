"""Updates and masks on codes, with and without the rows."""

import pickle
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from oracle import assert_same, checked_recall, manifold

import sknnx
from sknnx import CompressedSearcher, IVFSearcher
from sknnx.quantization import (
    ProductQuantizer,
    RaBitQuantizer,
    ResidualQuantizer,
    ScalarQuantizer,
    ScoreAwareQuantizer,
    VectorQuantizer,
)
from sknnx.sketching import AsymmetricSketch, JLSketch, ThresholdSamplingSketch

PRODUCT = ProductQuantizer(7, n_bits=4)
QUANTIZERS = {
    "product-4": PRODUCT,
    "product-6": ProductQuantizer(5, n_bits=6),
    "scalar": ScalarQuantizer(),
    "residual": ResidualQuantizer(3, n_bits=4),
    "score-aware": ScoreAwareQuantizer(6, n_bits=4, max_iter=1),
    "rabit": RaBitQuantizer(),
}
OTHER_ENCODERS = {
    "vector-9": VectorQuantizer(n_bits=9, max_iter=1),
    "jl": JLSketch(12),
    "asymmetric": AsymmetricSketch(8),
    "threshold": ThresholdSamplingSketch(8),
}


def flat(encoder, **params):
    return CompressedSearcher(encoder=encoder, random_state=0, **params)


def inverted(quantizer, **params):
    return IVFSearcher(quantizer=quantizer, n_clusters=12, random_state=0, **params)


def bare(make, encoder, **params):
    """Without the rows, at an effort that scans every code."""
    effort = {"n_candidates": 1} if make is flat else {"n_probes": 12}
    return make(encoder, keep_vectors=False, **effort, **params)


def estimates(searcher, Q):
    """The estimate for every index given out; infinite for the removed ones."""
    distances, indices = searcher.kneighbors(Q, len(searcher.live_indices_))
    table = np.full((Q.shape[0], searcher.n_samples_fit_), np.inf)
    np.put_along_axis(table, indices, distances, axis=1)
    return table


def recall_among(rows, found, Q, X, metric="euclidean"):
    assert np.isin(found[1], rows).all()
    return checked_recall((found[0], np.searchsorted(rows, found[1])), Q, X[rows], metric)


spilled = partial(inverted, n_assignments=2)
per_cluster = partial(inverted, codebooks="per-cluster")
each_searcher = pytest.mark.parametrize("make", [flat, inverted])


@pytest.mark.parametrize(
    ("make", "name"),
    [(flat, name) for name in QUANTIZERS | OTHER_ENCODERS]
    + [(inverted, name) for name in QUANTIZERS]
    + [(spilled, "product-4"), (per_cluster, "product-4"), (per_cluster, "rabit")],
)
@pytest.mark.parametrize("metric", ["sqeuclidean", "cosine", "inner_product"])
@pytest.mark.filterwarnings("ignore:Many of the added rows")
def test_a_late_copy_gets_its_originals_estimates_and_moves_keep_them(make, name, metric):
    X, Q = manifold(600, 14, n_queries=9)
    X[201] = 0
    if name in ("asymmetric", "threshold"):
        X, Q = sp.csr_array(X), sp.csr_array(Q)
    searcher = bare(make, (QUANTIZERS | OTHER_ENCODERS)[name], metric=metric).fit(X)
    expected = estimates(searcher, Q)[:, np.r_[:600, 200:300]]
    expected[:, :400:3] = np.inf
    searcher.remove(range(0, 400, 3)).partial_fit(X[200:300])
    assert_allclose(estimates(searcher, Q), expected, atol=1e-3)
    assert searcher._held_index.X.shape[0] == 0


def test_errors_do_not_add_up_over_many_moves():
    X, Q = manifold(400, 8, n_queries=5)
    searcher = bare(flat, ScalarQuantizer(), metric="sqeuclidean").fit(X)
    expected = estimates(searcher, Q)
    for row in range(200):
        searcher.remove(row)
    last_step = 2 * np.ptp(((X - X.mean(axis=0)) ** 2).sum(axis=1)) / 65534
    assert_allclose(estimates(searcher, Q)[:, 200:], expected[:, 200:], atol=last_step)


@pytest.mark.parametrize("make", [flat, inverted, spilled])
def test_the_target_holds_as_rows_turn_over_in_place(make, rng):
    X, Q = manifold(3200, 14)
    searcher = make(PRODUCT, target_recall=0.9).fit(X[:2000])
    encoder = searcher._held_index.lossy_codes.encoder
    for first in range(2000, 3200, 400):
        searcher.remove(rng.choice(searcher.live_indices_, 400, replace=False))
        searcher.partial_fit(X[first : first + 400])
    assert searcher._held_index.lossy_codes.encoder is encoder
    assert 0.87 < recall_among(searcher.live_indices_, searcher.kneighbors(Q), Q, X) < 0.99


@each_searcher
def test_drift_refits_the_quantizer_or_warns(make):
    X, Q = manifold(1200, 14)
    X[1000:], Q = X[1000:] + 3, Q + 3
    searcher = make(PRODUCT).fit(X[:1000])
    encoder = searcher._held_index.lossy_codes.encoder
    assert searcher.partial_fit(X[1000:])._held_index.lossy_codes.encoder is not encoder
    with pytest.warns(UserWarning, match="unlike those that the quantizer was fitted on"):
        bare(make, PRODUCT).fit(X[:1000]).partial_fit(X[1000:])


@each_searcher
def test_a_late_outlier_is_found(make):
    X, _ = manifold(1000, 14)
    searcher = make(PRODUCT, metric="inner_product").fit(X).partial_fit(30 * X[:1])
    assert searcher.remove(7).kneighbors(X[:1], 1)[1] == 1000


@each_searcher
def test_without_the_rows_it_shrinks_to_nothing_and_grows_again(make, tmp_path):
    X, Q = manifold(4000, 14, n_queries=20)
    searcher = bare(make, PRODUCT).fit(X)
    expected = estimates(searcher, Q)
    sknnx.save(searcher.remove([3, 5]).partial_fit(Q[:2]), tmp_path / "index")
    searcher = sknnx.load(tmp_path / "index", mmap=True)
    assert_array_equal(searcher.kneighbors(Q[:2], 1)[1], [[4000], [4001]])
    assert np.isinf(estimates(searcher, Q)[:, [3, 5]]).all()
    searcher.remove(searcher.live_indices_).partial_fit(X)
    assert_allclose(estimates(searcher, Q)[:, 4002:], expected, atol=1e-3)


@pytest.mark.parametrize(
    ("searcher", "factor", "cause"),
    [
        (bare(flat, PRODUCT), 1e9, "far larger"),
        (bare(inverted, PRODUCT), 1e9, "far larger"),
        (bare(flat, ThresholdSamplingSketch()), 1e50, "too large"),
        (flat(AsymmetricSketch(non_negative=True), n_candidates=9), -1, "Negative"),
    ],
)
def test_rows_that_cannot_be_encoded_are_refused_at_once(searcher, factor, cause):
    X = abs(manifold(4000, 14)[0])
    before = pickle.dumps(searcher.fit(X))
    for n in (1, 100):  # One row would wait in a buffer.
        with pytest.raises(ValueError, match=cause):
            searcher.partial_fit(factor * X[:n])
    assert pickle.dumps(searcher) == before


@pytest.mark.parametrize(
    ("make", "name"),
    [(flat, "jl"), (spilled, "product-6"), (per_cluster, "product-4")]
    + [(make, name) for make in (flat, inverted) for name in ("product-4", "scalar")],
)
def test_without_the_rows_a_mask_gives_the_least_allowed_estimates(make, name, rng):
    X, Q = manifold(2000, 14, n_queries=30)
    searcher = bare(make, (QUANTIZERS | OTHER_ENCODERS)[name]).fit(X)
    table = estimates(searcher, Q)
    for mask in (rng.random(2000) < 0.5, X[:, 0] > 0.7, np.arange(2000) % 401 == 0):
        distances, indices = searcher.kneighbors(Q, allowed=mask)
        assert mask[indices].all()
        assert_allclose(distances, np.take_along_axis(table, indices, axis=1), atol=1e-4)
        assert np.mean(distances <= np.sort(table[:, mask])[:, 4:5] + 1e-4) > 0.95
        assert_same(searcher.kneighbors(Q[:1], allowed=mask), (distances[:1], indices[:1]))


@pytest.mark.parametrize("make", [flat, inverted, spilled])
@pytest.mark.parametrize("keep_vectors", [True, False])
def test_masks_inside_the_scan_keep_the_recall(make, keep_vectors, rng, monkeypatch):
    monkeypatch.setattr("sknnx.base._filtering.BUDGET", np.inf)
    X, Q = manifold(2000, 14)
    X[0] *= 50 if keep_vectors else 1  # A odd is always measured, unless it is masked.
    quantizer = PRODUCT if keep_vectors else ScalarQuantizer()
    searcher = make(quantizer, keep_vectors=keep_vectors, target_recall=0.9).fit(X)
    exact, Q[0] = sknnx.BruteSearcher().fit(X), X[0]
    for mask in (rng.random(2000) < 0.3, X[:, 0] > 0.3):
        mask[0] = False
        found, truth = (s.kneighbors(Q, allowed=mask)[1] for s in (searcher, exact))
        assert mask[found].all()
        assert (found[:, :, None] == truth[:, None]).any(axis=2).mean() > 0.87
