"""The workers of a Dask cluster, which may leave, pause, or be scaled away.

Dask gives no task to a worker that is paused for want of memory, and a task that is pinned
to a worker that has left waits for ever. An adaptive cluster starts workers only for
pending tasks, and retires idle ones whatever they hold. All three matter to shards, which
are pinned, and idle between queries.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from math import inf
from time import monotonic, sleep
from typing import Any
from weakref import WeakKeyDictionary

from ._cluster import import_dask

KEY_PREFIX = "sknnx-"  # Of the keys of shards, and of the tasks on them.
PAUSED = (
    "Dask pauses a worker whose memory passes a fraction of its memory_limit, and shards "
    "count towards that. Give the workers more memory, or add workers and raise n_shards."
)
_SECONDS_FOR_A_WORKER = 60
_SECONDS_PAUSED = 20
_POLL_SECONDS = 0.25

# For each adaptive cluster in use: its own minimum, and those of the requests under way.
_minima: WeakKeyDictionary[Any, list[int]] = WeakKeyDictionary()
_minima_lock = threading.Lock()


def running_workers(client: Any) -> dict[str, int]:
    """The threads of each worker that takes tasks. ``nthreads`` counts paused ones too."""
    return client.sync(client.scheduler.ncores_running)


def workers_of(client: Any) -> dict[str, int]:
    """The threads of each running worker, once there is one."""
    if threads := running_workers(client):
        return threads
    demand = client.submit(int, pure=False)  # What an adaptive cluster starts a worker for.
    monitor, last_seen = WorkerMonitor(client), monotonic()
    try:
        while not (threads := running_workers(client)):
            if present := set(client.nthreads()):
                last_seen = monotonic()
                if monitor.find_stalled(present) == present:
                    raise RuntimeError(f"Every Dask worker is paused. {PAUSED}")
            elif monotonic() - last_seen > _SECONDS_FOR_A_WORKER:
                raise TimeoutError(
                    f"The Dask cluster has had no worker for {_SECONDS_FOR_A_WORKER} "
                    "seconds. Scale it up, and call client.wait_for_workers(1) if its "
                    "workers are slow to start."
                )
            sleep(_POLL_SECONDS)
    finally:
        demand.release()
    return threads


class WorkerMonitor:
    """Tells when to give up on a worker: once it has left, or has stalled.

    A worker has stalled if it stays paused with no task running. One that is still at work
    may free its memory when it ends, as a shard's build does.
    """

    def __init__(self, client: Any):
        self.client = client
        self.stalled: set[str] = set()
        self._idle_since: dict[str, float] = {}

    def find_stalled(self, addresses: set[str]) -> set[str]:
        idle, now = addresses - running_workers(self.client).keys(), monotonic()
        if idle:
            n_tasks = self.client.run(
                lambda dask_worker: dask_worker.state.executing_count,
                workers=list(idle),
                on_error="ignore",
            )
            idle = {address for address in idle if not n_tasks.get(address)}
        since = self._idle_since = {at: self._idle_since.get(at, now) for at in idle}
        self.stalled = {at for at in idle if now - since[at] > _SECONDS_PAUSED}
        return self.stalled

    def has_left(self, addresses: set[str]) -> bool:
        return not addresses <= self.client.nthreads().keys()

    def resumes(self, address: str) -> bool:
        """Wait until a worker takes tasks again, or until it is clear that it will not."""
        while address not in running_workers(self.client):
            if self.has_left({address}) or self.find_stalled({address}):
                return False
            sleep(_POLL_SECONDS)
        return True

    @contextmanager
    def watching(self, addresses: list[str], futures: list[Any]) -> Iterator[None]:
        """Cancel the futures if the worker of one leaves, or stalls before it is done."""
        is_over = threading.Event()

        def watch() -> None:
            while not is_over.wait(_POLL_SECONDS):
                pairs = zip(addresses, futures, strict=True)
                awaited = {address for address, future in pairs if not future.done()}
                # A worker may go while it is asked. A closed client cancels its futures.
                with suppress(Exception):
                    if self.has_left(set(addresses)) or self.find_stalled(awaited):
                        self.client.cancel(futures)
                        return

        threading.Thread(target=watch, name="sknnx-watch", daemon=True).start()
        try:
            yield
        finally:
            is_over.set()


@contextmanager
def reserving(client: Any, n_shards: int) -> Iterator[None]:
    """While shards are placed, hold an adaptive cluster at a worker for each.

    A cluster without a maximum is left to itself: it would start any number of workers.
    """
    _keep_workers_with_shards(client)
    adaptive: Any = getattr(client.cluster, "_adaptive", None)  # It has no public name.
    if getattr(adaptive, "periodic_callback", None) is None or adaptive.maximum == inf:
        yield
        return
    wanted = int(min(n_shards, adaptive.maximum))
    with _minima_lock:
        minima = _minima.setdefault(adaptive, [adaptive.minimum])
        minima.append(wanted)
        adaptive.minimum = max(minima)
    try:
        deadline = monotonic() + _SECONDS_FOR_A_WORKER  # Then those that came must do.
        while len(client.nthreads()) < wanted and monotonic() < deadline:
            sleep(_POLL_SECONDS)
        yield
    finally:
        with _minima_lock:
            minima.remove(wanted)
            adaptive.minimum = max(minima)
            if len(minima) == 1:
                del _minima[adaptive]


def _keep_workers_with_shards(client: Any) -> None:
    """Tell the scheduler not to choose a worker that holds a shard when it scales down."""
    distributed, prefix = import_dask(), KEY_PREFIX

    # A local class is pickled by value, so the scheduler need not import sknnx.
    class KeepShards(distributed.SchedulerPlugin):  # type: ignore[name-defined]
        idempotent = True

        def valid_workers_downscaling(self, scheduler: Any, workers: Any) -> Any:
            def holds_shard(worker: Any) -> bool:
                tasks = (*worker.has_what, *worker.processing)
                return any(str(task.key).startswith(prefix) for task in tasks)

            return [worker for worker in workers if not holds_shard(worker)]

    if hasattr(distributed.SchedulerPlugin, "valid_workers_downscaling"):
        client.register_plugin(KeepShards(), name=f"{prefix}keep-shards")
