"""The length of a sketch, and its codes in data frames."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from oracle import assert_same, dense
from sklearn import config_context
from sklearn.base import clone
from sklearn.exceptions import DataDimensionalityWarning, NotFittedError
from sklearn.pipeline import make_pipeline

import sknnx
from sknnx.sketching import AsymmetricSketch, JLSketch, ThresholdSamplingSketch

X = np.random.default_rng(0).normal(size=(50, 12))
DENSE = [
    JLSketch(4, random_state=0),
    AsymmetricSketch(4, support="dense", random_state=0),
    AsymmetricSketch(4, support="bloom", random_state=0),
]
SPARSE = [
    AsymmetricSketch(4, support="exact", random_state=0),
    ThresholdSamplingSketch(4, random_state=0),
    ThresholdSamplingSketch(4, method="priority", random_state=0),
]


def test_a_sketch_that_would_be_longer_than_its_row_warns():
    with pytest.warns(DataDimensionalityWarning, match="only 12 features") as caught:
        sketch = JLSketch().fit(X)
    assert caught[0].filename == __file__
    assert sketch.transform(X).shape[1] > 1000


@pytest.mark.filterwarnings("error")
def test_a_length_that_is_short_or_chosen_does_not_warn():
    JLSketch().fit(sp.eye_array(5, 2**16, format="csr"))
    JLSketch(13).fit(X)


def test_every_transformer_has_set_output():
    modules = sknnx, sknnx.hashing, sknnx.quantization, sknnx.reductions, sknnx.sketching
    kinds = {getattr(module, name) for module in modules for name in module.__all__}
    for kind in kinds:
        if isinstance(kind, type) and hasattr(kind, "transform"):
            assert hasattr(kind, "get_feature_names_out"), kind  # What it depends on.


@pytest.mark.parametrize("sketch", DENSE, ids=repr)
@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_dense_codes_go_in_a_data_frame_and_back(sketch, library):
    plain = clone(sketch).fit(X)
    pipeline = make_pipeline(clone(sketch)).set_output(transform=library)
    frame, codes = pipeline.fit_transform(X), plain.transform(X)
    assert type(frame).__module__.startswith(library)
    assert list(frame.columns) == list(plain.get_feature_names_out())
    assert_array_equal(
        pipeline[0].estimate_distances(X, frame), plain.estimate_distances(X, codes)
    )


@pytest.mark.parametrize("sketch", SPARSE, ids=repr)
def test_sparse_codes_have_names_but_fit_in_no_data_frame(sketch):
    sketch = clone(sketch).set_output(transform="default")
    with pytest.raises(NotFittedError):
        sketch.get_feature_names_out()
    assert sketch.fit_transform(X).shape[1] == len(sketch.get_feature_names_out())
    with pytest.raises(ValueError, match="sparse"):
        sketch.set_output(transform="pandas").transform(X)


@pytest.mark.parametrize("sketch", DENSE + SPARSE, ids=repr)
def test_a_global_setting_refuses_nothing(sketch):
    def use():
        searcher = sknnx.CompressedSearcher(encoder=sketch, random_state=0).fit(X)
        return dense(clone(sketch).fit_transform(X)), searcher.kneighbors(X)

    with config_context(transform_output="pandas"):
        codes, found = use()
    plain_codes, plain_found = use()
    assert_array_equal(codes, plain_codes)
    assert_same(found, plain_found)
