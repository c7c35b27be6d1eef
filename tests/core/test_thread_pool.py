"""Helper threads at a fork, and when Python will start no more."""

import os
import threading

import pytest

from sknnx._core.utils import thread_pool
from sknnx._core.utils.threads import Workers, stop_flag


@pytest.fixture
def _exiting(monkeypatch):
    """What Python 3.12 does in an ``atexit`` handler."""

    def refuse(thread):
        raise RuntimeError("can't create new thread at interpreter shutdown")

    monkeypatch.setattr(thread_pool, "_idle", [])
    monkeypatch.setattr(threading.Thread, "start", refuse)


@pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")
def test_no_idle_thread_is_alive_at_a_fork():
    meeting = threading.Barrier(3, timeout=30)

    def attend(_):
        meeting.wait()
        return threading.current_thread()

    helpers = Workers(3).map(attend, 3, 1e9)
    if not (child := os.fork()):
        os._exit(0)
    os.waitpid(child, 0)
    for helper in helpers:
        assert not helper.is_alive()
        assert not os.path.exists(f"/proc/self/task/{helper.native_id}")
    assert len(set(Workers(3).map(attend, 3, 1e9))) == 3


@pytest.mark.usefixtures("_exiting")
@pytest.mark.parametrize("cost", [1e6, 1e9])
def test_the_caller_works_alone_where_no_thread_can_start(cost):
    assert Workers(2).map(lambda part: part.start, 2, cost) == [0, 1]
    assert not stop_flag()[0]
