"""Which Dask client to use, and the local cluster that stands in for a missing one."""

import atexit
import os
import threading
from contextlib import suppress
from typing import Any
from weakref import WeakSet

from .._core.utils.param_checks import ParameterError
from .._core.utils.resources import usable_cores

_MOST_LOCAL_WORKERS = 4


def import_dask() -> Any:
    try:
        import distributed
    except ImportError as error:
        raise ImportError(
            "ShardedSearcher needs dask.distributed: install sknnx with the extra `dask`."
        ) from error
    return distributed


class _LocalCluster:
    """One for the process, as starting it takes seconds. It listens on loopback alone."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._client: Any = None
        self._pid = 0  # A forked child has the parent's client, but not its threads.
        self._users: WeakSet[Any] = WeakSet()

    def join(self, user: Any) -> Any:
        with self._lock:
            if self._pid != os.getpid() or self._client.status != "running":
                self._client, self._pid = self._start(), os.getpid()
                atexit.register(self._stop)  # After Dask's own hooks, to run before them.
            self._users.add(user)
            return self._client

    def leave(self, user: Any) -> None:
        with self._lock:
            if user in self._users:
                self._users.remove(user)
                if not self._users:
                    self._stop()

    @staticmethod
    def _start() -> Any:
        distributed, cores = import_dask(), usable_cores()
        n_workers = min(cores, _MOST_LOCAL_WORKERS)
        from dask import config

        # Dask would set OMP_NUM_THREADS=1 in this process too, and so slow every searcher.
        with config.set({"distributed.nanny.pre-spawn-environ": {}}):
            cluster = distributed.LocalCluster(
                n_workers=n_workers,
                threads_per_worker=cores // n_workers,
                host="127.0.0.1",
                protocol="tcp://",
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                memory_limit=0,
            )
        return distributed.Client(cluster, set_as_default=False)

    def _stop(self) -> None:
        if self._pid == os.getpid():
            self._pid, cluster = 0, self._client.cluster
            self._client.close()
            cluster.close()
            atexit.unregister(self._stop)


_local_cluster = _LocalCluster()


class Connection:
    """The client that a fitted searcher uses. It outlasts the searcher's updates."""

    def __init__(self) -> None:
        self._client: Any = None
        self._pid = os.getpid()

    def open(self, given: Any) -> Any:
        """The given client, the one in use, Dask's default, or else the local cluster's."""
        distributed = import_dask()
        if self._client is not None and self._pid != os.getpid():
            raise RuntimeError(
                "A Dask client does not survive a fork. Fit or load the searcher in the "
                "child process."
            )
        client = given
        if client is None and self._client is not None and self._client.status == "running":
            client = self._client
        if client is None:
            with suppress(ValueError):
                client = distributed.get_client()
        if client is None:
            client = _local_cluster.join(self)
        if not isinstance(client, distributed.Client) or client.asynchronous:
            raise ParameterError(
                f"client must be a synchronous distributed.Client or None, got {client!r}."
            )
        if client.status != "running":
            raise RuntimeError(
                f"The Dask client is {client.status}. Give the searcher a running one with "
                "set_params(client=...), and it will rebuild its shards there."
            )
        self._client, self._pid = client, os.getpid()
        return client

    def close(self) -> None:
        self._client = None
        _local_cluster.leave(self)
