"""Vectors that come as one column of a table, or through DLPack."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from oracle import assert_same

from sknnx import BruteSearcher, HyperplaneHash, ScalarQuantizer

X = np.random.default_rng(0).random((30, 4), np.float32)


class Tensor:
    def __init__(self, array):
        self.array = array

    def __dlpack__(self, **options):
        return self.array.__dlpack__(**options)

    def __dlpack_device__(self):
        return self.array.__dlpack_device__()


def fixed(X):
    return pa.FixedSizeListArray.from_arrays(X.ravel(), X.shape[1])


FORMS = {
    "pandas arrays": lambda X: pd.Series(list(X), index=np.arange(len(X))[::-1] + 5),
    "pandas lists": lambda X: pd.Series(X.tolist()),
    "pandas arrow": lambda X: pd.Series(pd.arrays.ArrowExtensionArray(fixed(X))),
    "pandas frame": lambda X: pd.DataFrame({"embedding": list(X)}),
    "numpy objects": lambda X: pd.Series(list(X)).to_numpy(),
    "arrow lists": lambda X: pa.array(list(X)),
    "arrow slice": lambda X: fixed(np.r_[X + 1, X])[len(X) :],
    "arrow chunks": lambda X: pa.chunked_array([fixed(X[:3]), fixed(X[3:])]),
    "arrow tensors": pa.FixedShapeTensorArray.from_numpy_ndarray,
    "arrow table": lambda X: pa.table({"embedding": fixed(X)}),
    "polars lists": lambda X: pl.Series(X.tolist()),
    "polars arrays": pl.Series,
    "polars frame": lambda X: pl.DataFrame({"embedding": X}),
    "dlpack": Tensor,
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_the_result_is_that_of_the_array(form):
    searcher = BruteSearcher().fit(form(X[:20])).partial_fit(form(X[20:]))
    assert_same(searcher.kneighbors(form(X)), BruteSearcher().fit(X).kneighbors(X))
    for coder in (ScalarQuantizer(), HyperplaneHash(random_state=0)):
        assert_array_equal(coder.fit(form(X)).transform(form(X)), coder.fit_transform(X))


def test_small_dtypes_stay_small_and_a_tensor_is_not_copied():
    assert BruteSearcher().fit(pa.array(list(X)))._held_index.X.dtype == np.float32
    assert np.shares_memory(BruteSearcher().fit(Tensor(X))._held_index.X, X)


@pytest.mark.parametrize("column", [pd.Series, pa.array, pl.Series])
@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([None, [1.0, 2.0]], "row 0 holds None"),
        ([[1.0, 2.0], [3.0]], "Row 1 of X has length 1, but the first has 2"),
        ([[1.0, 2.0], [3.0, None]], "NaN"),
        ([1.0, 2.0], "2D array|2-dimensional"),
    ],
)
def test_a_bad_column_is_refused_with_the_cause(column, rows, message):
    with pytest.raises(ValueError, match=message):
        BruteSearcher(1).fit(column(rows))


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_a_frame_with_one_column_of_numbers_keeps_its_name(frame):
    assert list(BruteSearcher().fit(frame({"a": X[:, 0]})).feature_names_in_) == ["a"]


def test_a_tensor_that_cannot_be_exported():
    with pytest.raises(ValueError, match="Move it to the CPU"):
        BruteSearcher().fit(Tensor(X.astype(">f4")))
