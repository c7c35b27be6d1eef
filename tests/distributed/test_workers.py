"""Adaptive clusters and paused workers. The workers are threads, which start quickly."""

import gc
import threading
import time
from contextlib import contextmanager

import dask
import pytest
from distributed import Client, LocalCluster
from distributed.core import Status
from oracle import assert_same, manifold

from sknnx import BruteSearcher
from sknnx.distributed import ShardedSearcher

X, Q = manifold(200, 8, n_queries=10)
EXPECTED = BruteSearcher().fit(X).kneighbors(Q)


@contextmanager
def local_client(n_workers):
    with (
        dask.config.set({"distributed.worker.memory.pause": False}),  # The tests do it.
        LocalCluster(
            n_workers=n_workers,
            threads_per_worker=1,
            processes=False,
            protocol="tcp://",
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr("sknnx.distributed._workers._SECONDS_PAUSED", 0.3)
    gc.disable()  # A paused worker's memory must not wait for a collection.
    yield
    gc.enable()


def wait_until(condition):
    for _ in range(400):
        if condition():
            return
        time.sleep(0.05)
    raise AssertionError("It never happened.")


def set_status(client, addresses, status):
    client.run(
        lambda dask_worker: setattr(dask_worker, "status", status), workers=addresses
    )
    workers = client.cluster.scheduler.workers
    wait_until(lambda: all(workers[address].status == status for address in addresses))


def holders(client):
    """The workers that hold shards."""
    held = client.has_what().items()
    return sorted(at for at, keys in held if any("sknnx" in key for key in keys))


@pytest.mark.parametrize("n_shards", ["auto", 2])
def test_a_cluster_without_workers_is_made_to_start_one(n_shards):
    with local_client(0) as client:
        client.cluster.adapt(minimum=0, interval="50ms", wait_count=40)
        sharded = ShardedSearcher(BruteSearcher(), client, n_shards=n_shards).fit(X)
        assert_same(sharded.kneighbors(Q), EXPECTED)


def test_an_adaptive_cluster_grows_to_a_worker_for_each_shard():
    with local_client(1) as client:
        adaptive = client.cluster.adapt(minimum=1, maximum=2, interval="50ms")
        sharded = ShardedSearcher(BruteSearcher(), client, n_shards=3).fit(X)
        assert len(holders(client)) == 2
        assert adaptive.minimum == 1
        assert_same(sharded.kneighbors(Q), EXPECTED)


def test_an_idle_cluster_keeps_the_workers_with_shards_until_they_are_closed():
    with local_client(3) as client:
        sharded = ShardedSearcher(BruteSearcher(), client, n_shards=2).fit(X)
        before = holders(client)
        client.cluster.adapt(minimum=0, interval="50ms", wait_count=1)
        wait_until(lambda: len(client.nthreads()) < 3)
        assert_same(sharded.kneighbors(Q), EXPECTED)
        assert holders(client) == sorted(client.nthreads()) == before
        sharded.close()
        wait_until(lambda: not client.nthreads())


def test_a_cluster_that_stays_empty_is_named(monkeypatch):
    monkeypatch.setattr("sknnx.distributed._workers._SECONDS_FOR_A_WORKER", 0.3)
    with local_client(0) as client, pytest.raises(TimeoutError, match="no worker"):
        ShardedSearcher(BruteSearcher(), client).fit(X)


def test_new_shards_avoid_a_paused_worker():
    with local_client(2) as client:
        paused, running = sorted(client.nthreads())
        set_status(client, [paused], Status.paused)
        sharded = ShardedSearcher(BruteSearcher(), client, n_shards=2).fit(X)
        assert holders(client) == [running]
        assert_same(sharded.kneighbors(Q), EXPECTED)


@pytest.mark.parametrize("is_growing", [False, True])
def test_shards_leave_a_worker_that_stays_paused(impatient, is_growing):
    with local_client(2) as client:
        n = 150 if is_growing else len(X)
        sharded = ShardedSearcher(BruteSearcher(), client).fit(X[:n])
        paused, running = holders(client)
        set_status(client, [paused], Status.paused)
        if is_growing:  # The rows go to the first shard, so they cannot be sent.
            sharded.partial_fit(X[n:])
        assert_same(sharded.kneighbors(Q), EXPECTED)
        wait_until(lambda: holders(client) == [running])


def test_a_paused_worker_that_is_still_at_work_is_waited_for(impatient):
    with local_client(2) as client:
        sharded = ShardedSearcher(BruteSearcher(), client).fit(X)
        before = holders(client)
        work = client.submit(time.sleep, 1.5, workers=before[:1])
        wait_until(lambda: work.done() or client.call_stack())
        set_status(client, before[:1], Status.paused)
        resume = threading.Thread(
            target=lambda: (work.result(), set_status(client, before[:1], Status.running))
        )
        resume.start()
        assert_same(sharded.kneighbors(Q), EXPECTED)
        resume.join()
        assert holders(client) == before


def test_a_cluster_that_is_all_paused_is_named_and_can_resume(impatient):
    with local_client(1) as client:
        sharded = ShardedSearcher(BruteSearcher(), client).fit(X)
        set_status(client, workers := holders(client), Status.paused)
        for call in (sharded.kneighbors, sharded.partial_fit, sharded.fit):
            with pytest.raises(RuntimeError, match=r"paused.*memory_limit"):
                call(Q)
        set_status(client, workers, Status.running)
        assert_same(sharded.kneighbors(Q), EXPECTED)
