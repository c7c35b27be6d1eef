"""Other libraries, fed by a searcher, must do what they do with their own search.

All but scikit-learn come with the extra ``consumers``, and are skipped without it.
"""

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.datasets import load_digits
from threadpoolctl import threadpool_limits

from sknnx import AutoSearcher, HNSWSearcher, IVFSearcher


@pytest.fixture(
    params=[AutoSearcher(), IVFSearcher(), HNSWSearcher()],
    ids=lambda searcher: type(searcher).__name__,
)
def searcher(request):
    return clone(request.param).set_params(target_recall=0.99, random_state=0)


@pytest.fixture(autouse=True)
def _one_openmp_thread():
    """t-SNE's threads spin while they wait, which takes minutes on a busy machine."""
    with threadpool_limits(1, user_api="openmp"):
        yield


@pytest.fixture(scope="session")
def digits():
    """Jittered, as each library breaks ties in its own way."""
    X, y = load_digits(return_X_y=True)
    return X[:500] + np.random.default_rng(0).normal(0, 0.01, X[:500].shape), y[:500]
