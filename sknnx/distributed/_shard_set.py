"""The shards on their workers, and what happens when one of those is lost.

Every task is pinned to its shard's worker, so that Dask never moves a shard. In return a
request does its own recovery: it rebuilds a lost shard from its lineage on another worker,
and asks again. A shard whose worker stays paused counts as lost. An answer is handed on
only when every shard has given its part.
"""

from __future__ import annotations

import operator
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import CancelledError
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple
from uuid import uuid4

import numpy as np

from .._core.utils.arrays import Matrix
from .._core.versioning import stored
from ..base import NeighborsSearcher
from ._cluster import Connection, import_dask
from ._lineage import Change, Lineage
from ._shard import BlockHeader, update
from ._workers import (
    KEY_PREFIX,
    PAUSED,
    WorkerMonitor,
    reserving,
    running_workers,
    workers_of,
)

_ATTEMPTS = 4
_LARGEST_IN_A_TASK = 2**20  # The scheduler keeps a task's arguments, so more is scattered.


class ShardLocation(NamedTuple):
    address: str
    shard: Any  # A future.


@stored("shard_set")
@dataclass(eq=False)
class ShardSet:
    template: NeighborsSearcher  # Unfitted, with the parameters and the seed of the fit.
    queries: Matrix | None
    lineages: list[Lineage]

    def __post_init__(self) -> None:
        self.connection = Connection()
        self.locations: dict[int, ShardLocation] = {}
        self.lock = threading.Lock()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    @property
    def numbers(self) -> list[int]:
        """The shards that hold any rows."""
        return [number for number, lineage in enumerate(self.lineages) if lineage.blocks]

    @property
    def sizes(self) -> np.ndarray:
        return np.array([lineage.n_live for lineage in self.lineages])

    def successor(self, lineages: list[Lineage]) -> ShardSet:
        """A shard set to try a change on. This one stays as it is."""
        shards = replace(self, lineages=lineages)
        shards.connection = self.connection
        with self.lock:
            locations = self.locations.items()
            shards.locations = {n: at for n, at in locations if lineages[n].blocks}
        return shards

    def close(self) -> None:
        with self.lock:
            self.locations.clear()
        self.connection.close()


class RequestOptions(NamedTuple):
    """What a call brings from the estimator, as `set_params` may change it at any time."""

    client: Any
    settings: dict[str, Any]  # The parameters that shards read at query time.


class ShardRequest:
    """One round of tasks on a shard set. ``live`` is a mask over ids, unless all are."""

    def __init__(self, shards: ShardSet, live: np.ndarray | None, options: RequestOptions):
        self.shards, self.live = shards, live
        self.client = shards.connection.open(options.client)
        self.monitor = WorkerMonitor(self.client)
        known = shards.template.get_params(deep=False).keys() & options.settings.keys()
        self.settings = {name: options.settings[name] for name in known}

    def ask(
        self,
        tasks: Mapping[int, Callable[..., Any]],
        changes: dict[int, Change] | None = None,
    ) -> list[Any]:
        """Call ``task(settings, shard)`` on some shards, after making any changes to them.

        The lineages hold the changes already, so a shard that is rebuilt needs none.
        """
        changes, n_attempts = dict(changes or {}), 0
        while True:
            n_attempts += 1
            self._forget_lost_shards()
            is_placed = tasks.keys() <= self.shards.locations.keys()
            n_shards = len(self.shards.numbers)
            with nullcontext() if is_placed else reserving(self.client, n_shards):
                self.threads = workers_of(self.client)
                self.monitor = WorkerMonitor(self.client)
                try:
                    return self._attempt(tasks, changes)
                except Exception as error:
                    if not self._is_loss(error):
                        raise
                    if n_attempts == _ATTEMPTS:
                        raise RuntimeError(self._reason_for_losses()) from error
                    # Dask holds the error in a cycle, and its frames hold lost shards.
                    error.__traceback__ = None

    def _is_loss(self, error: Exception) -> bool:
        """Whether a worker is to blame, and not the task."""
        distributed = import_dask()
        losses = CancelledError, distributed.KilledWorker, distributed.comm.CommClosedError
        self.shards.connection.open(self.client)  # Says so if it has been closed.
        if self.monitor.stalled or isinstance(error, losses):
            return True
        return not self.threads.keys() <= running_workers(self.client).keys()

    def _reason_for_losses(self) -> str:
        if self.monitor.stalled:
            return f"A shard's worker stays paused. {PAUSED}"
        return (
            f"A shard was lost {_ATTEMPTS} times in a row. If its workers run out of "
            "memory, add workers and raise n_shards. If X was scattered to a worker that "
            "is gone, its rows are lost too: fit on an array that Dask can compute again."
        )

    def _forget_lost_shards(self) -> None:
        """Letting go of a stalled worker's shards also frees its memory."""
        usable = self.client.nthreads().keys() - self.monitor.stalled
        with self.shards.lock:
            for number, (address, shard) in list(self.shards.locations.items()):
                is_there = address in usable and shard.client is self.client
                if not is_there or shard.status in ("error", "cancelled"):
                    del self.shards.locations[number]

    def _attempt(
        self, tasks: Mapping[int, Callable[..., Any]], changes: dict[int, Change]
    ) -> list[Any]:
        locations = self.shards.locations
        with self.shards.lock:
            self.addresses = self._choose_addresses()
            for number in tasks:
                # Out of the set until it is changed, so that a failure means a rebuild.
                location, change = locations.pop(number, None), changes.pop(number, None)
                if location is None:
                    location = self._rebuild(number)
                elif change is not None:
                    location = self._update(number, location.shard, change)
                locations[number] = location
            used = [locations[number] for number in tasks]
        futures = [
            self._submit(location.address, task, location.shard)
            for task, location in zip(tasks.values(), used, strict=True)
        ]
        try:
            with self.monitor.watching([location.address for location in used], futures):
                return self.client.gather(futures)
        finally:
            for future in futures:  # A traceback would keep them running.
                future.release()

    def _choose_addresses(self) -> dict[int, str]:
        """Where each shard is; or else the worker with the fewest rows for a thread."""
        locations, lineages = self.shards.locations, self.shards.lineages
        addresses, rows = {}, dict.fromkeys(sorted(self.threads), 0)
        for number in sorted(self.shards.numbers, key=lambda n: n not in locations):
            least = min(rows, key=lambda address: rows[address] / self.threads[address])
            addresses[number] = locations[number].address if number in locations else least
            if addresses[number] in rows:
                rows[addresses[number]] += lineages[number].n_live
        return addresses

    def _rebuild(self, number: int) -> ShardLocation:
        lineage, shard, removed = self.shards.lineages[number], None, np.empty(0, np.int64)
        if lineage.checkpoint is not None:
            shard = self._send(lineage.checkpoint, self.addresses[number])
            if self.live is not None:
                removed = lineage.checkpoint.ids[~self.live[lineage.checkpoint.ids]]
        blocks = tuple(block for block in lineage.blocks if block.source is not None)
        return self._update(number, shard, Change(removed, blocks))

    def _update(self, number: int, shard: Any, change: Change) -> ShardLocation:
        shards, address, headers = self.shards, self.addresses[number], []
        for block in change.blocks:
            is_whole = self.live is None or block.n_live == block.size
            live = None if self.live is None or is_whole else self.live[block.span]
            headers.append(BlockHeader(block.first, live, block.checksum))
        task = partial(update, shards.template, shards.queries, change.removed, headers)
        rows = [self._send(block.read(), address) for block in change.blocks]
        return ShardLocation(address, self._submit(address, task, shard, *rows))

    def _send(self, value: Any, address: str) -> Any:
        """A future of the value, on its way to a worker."""
        if hasattr(value, "__dask_graph__"):
            return self.client.compute(value, workers=[address], allow_other_workers=True)
        scatter = partial(self.client.scatter, [value], [address], hash=False, timeout=2)
        try:
            return scatter()[0]
        except TimeoutError:  # Dask sends nothing to a paused worker.
            if not self.monitor.resumes(address):
                raise
            return scatter()[0]

    def _submit(self, address: str, task: Any, *futures: Any) -> Any:
        from dask.sizeof import sizeof

        settings = dict(self.settings)
        if settings["n_jobs"] == -1:  # A worker's cores are its threads.
            n_shards = list(self.addresses.values()).count(address)
            settings["n_jobs"] = max(self.threads.get(address, 1) // n_shards, 1)
        task = partial(task, settings)
        key = f"{KEY_PREFIX}{task.func.__name__}-{uuid4().hex}"
        if sizeof(task.args) > _LARGEST_IN_A_TASK:
            task = self._send(task, address)
        return self.client.submit(operator.call, task, *futures, key=key, workers=[address])
