"""An encoder's method keeps the state that it began with, though a fit ends meanwhile."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from oracle import dense
from sklearn.base import clone

from sknnx.hashing import PointLocator, PStableHash
from sknnx.quantization import RaBitQuantizer, ScalarQuantizer
from sknnx.reductions import InnerProductToEuclidean, InnerProductToSparseEuclidean
from sknnx.sketching import JLSketch

X = np.random.default_rng(0).random((40, 4))
OTHER_ROWS = 9 * X[:30, ::-1]
CALLS = [
    (ScalarQuantizer(), "transform", ["rows"]),
    (ScalarQuantizer(), "inverse_transform", ["codes"]),
    (ScalarQuantizer(), "estimate_distances", ["rows", "codes"]),
    (RaBitQuantizer(), "error_bounds", ["rows", "codes"]),
    (JLSketch(3, random_state=np.random.RandomState(0)), "transform", ["rows"]),
    (
        JLSketch(3, random_state=np.random.RandomState(0)),
        "estimate_distances",
        ["rows", "codes"],
    ),
    (PStableHash(random_state=0), "transform", ["rows"]),
    (PStableHash(random_state=0), "collision_probability", ["rows"]),
    (PointLocator(0.1, random_state=0), "predict", ["rows"]),
    (InnerProductToEuclidean(), "transform", ["rows"]),
    (InnerProductToSparseEuclidean(), "transform_queries", ["rows"]),
]


@pytest.mark.parametrize(("estimator", "method", "arguments"), CALLS)
def test_a_call_reads_one_state(estimator, method, arguments):
    estimator = clone(estimator).fit(X)
    first, *others = (X if name == "rows" else estimator.transform(X) for name in arguments)
    call, refits = getattr(estimator, method), []

    class Refitting:
        """Reading it lands a fit in the middle of the call, as another thread might."""

        def __array__(self, dtype=None, copy=None):
            refits.append(estimator.fit(OTHER_ROWS))
            return first

    expected = dense(call(first, *others))
    assert_array_equal(dense(call(Refitting(), *others)), expected)
    assert refits
