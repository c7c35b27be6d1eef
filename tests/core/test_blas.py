"""The BLAS limit holds on any thread, and leaves the process as it was."""

import multiprocessing
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest
from threadpoolctl import ThreadpoolController

from sknnx._core.utils import blas
from sknnx._core.utils.blas import limit_blas

POOLS = ThreadpoolController().select(user_api="blas")
pytestmark = pytest.mark.skipif(not len(POOLS), reason="This BLAS has no thread count.")


def count():
    (only,) = {pool["num_threads"] for pool in POOLS.info()}
    return only


def count_within(limit):
    with limit:
        return count()


@pytest.fixture(autouse=True)
def _three_threads():
    """The main thread sets them, and so under threadpoolctl 3.8 it owns the count."""
    with POOLS.limit(limits=3):
        yield


@contextmanager
def on_another_thread(n_threads):
    limit = limit_blas(n_threads)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(limit.__enter__).result()
        try:
            yield
        finally:
            pool.submit(limit.__exit__, None, None, None).result()


def test_a_limit_holds_on_any_thread():
    assert count_within(limit_blas(1)) == 1
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(count_within, limit_blas(1)).result() == 1
    assert count() == 3


def test_limits_can_end_in_the_order_that_they_began():
    first = on_another_thread(1)
    first.__enter__()
    with limit_blas(2):
        assert count() == 1
        first.__exit__(None, None, None)
        assert count() == 2
    assert count() == 3


def test_a_lower_limit_of_the_users_is_not_raised():
    with POOLS.limit(limits=1):
        assert count_within(limit_blas(2)) == 1


def test_a_count_that_the_user_sets_meanwhile_stays():
    with on_another_thread(1):
        POOLS.limit(limits=2)
    assert count() == 2


@pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")
def test_a_forked_child_is_free_of_other_threads_limits():
    def check():
        assert (count(), count_within(limit_blas(2)), count()) == (3, 2, 3)

    with on_another_thread(1):
        child = multiprocessing.get_context("fork").Process(target=check, daemon=True)
        child.start()
        child.join(30)
    assert child.exitcode == 0


def test_a_library_with_a_count_for_each_thread(monkeypatch):
    class Mkl(threading.local):
        internal_api, n_threads = "mkl", 8

        def get_num_threads(self):
            return self.n_threads

        def set_num_threads(self, n_threads):
            self.n_threads = n_threads

    library = Mkl()
    monkeypatch.setattr(blas, "_libraries", lambda: [library])
    monkeypatch.setattr(blas, "_SETS_LOCALLY", True)
    with on_another_thread(1):
        with limit_blas(2):
            assert library.n_threads == 2
        assert library.n_threads == 8
