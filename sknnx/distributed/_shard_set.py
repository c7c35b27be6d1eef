"""The shards on their workers, and what happens when one of those is lost.

Every task is pinned to its shard's worker, so that Dask never moves a shard. In return
the fleet does its own recovery: it rebuilds a lost shard from its recipe on another
worker, and asks again. An answer is handed on only when every shard has given its part.
"""

from __future__ import annotations

import operator
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import CancelledError
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple
from uuid import uuid4

import numpy as np

from .._core.utils.arrays import Matrix
from .._core.versioning import stored
from .._legacy import NeighborsSearcher
from ._cluster import Connection, import_dask, watching
from ._lineage import Block, Lineage
from ._shard import Arrival, revise

_ATTEMPTS = 4
_SECONDS_FOR_A_WORKER = 60
_LARGEST_IN_A_TASK = 2**20  # The scheduler keeps a task's arguments, so more is scattered.


class ShardLocation(NamedTuple):
    address: str
    shard: Any  # A future.


@stored("shard_set")
@dataclass(eq=False)
class ShardSet:
    template: NeighborsSearcher  # Unfitted, with the parameters and the seed of the fit.
    queries: Matrix | None
    recipes: list[Lineage]

    def __post_init__(self) -> None:
        self.connection = Connection()
        self.homes: dict[int, ShardLocation] = {}
        self.lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        return {"template": self.template, "queries": self.queries, "recipes": self.recipes}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    @property
    def numbers(self) -> list[int]:
        """The shards that hold any rows."""
        return [number for number, recipe in enumerate(self.recipes) if recipe.blocks]

    def successor(self, recipes: list[Lineage]) -> ShardSet:
        """A fleet to try a change on. This one stays as it is."""
        fleet = replace(self, recipes=recipes)
        fleet.connection = self.connection
        with self.lock:
            fleet.homes = {n: home for n, home in self.homes.items() if recipes[n].blocks}
        return fleet

    def close(self) -> None:
        with self.lock:
            self.homes.clear()
        self.connection.close()


class Change(NamedTuple):
    removed: np.ndarray
    blocks: tuple[Block, ...]


@dataclass
class ShardRequest:
    """One call's dealings with a fleet."""

    fleet: ShardSet
    client: Any
    live: np.ndarray | None  # By index, unless all are.
    settings: dict[str, Any]  # The parameters that shards read at query time.

    def ask(
        self,
        tasks: Mapping[int, Callable[..., Any]],
        changes: dict[int, Change] | None = None,
    ) -> list[Any]:
        """Call ``task(settings, shard)`` on some shards, after making any changes to them.

        The recipes hold the changes already, so a shard that is rebuilt needs none.
        """
        distributed, changes = import_dask(), dict(changes or {})
        losses = (
            CancelledError,
            distributed.KilledWorker,
            distributed.comm.CommClosedError,
        )
        for _ in range(_ATTEMPTS):
            self._find_workers()
            try:
                return self._attempt(tasks, changes)
            except Exception as error:
                self.fleet.connection.open(self.client)  # Says so if it has been closed.
                is_lost = not self.threads.keys() <= self.client.nthreads().keys()
                if not (is_lost or isinstance(error, losses)):
                    raise
                cause = error
        raise RuntimeError(
            f"A shard was lost {_ATTEMPTS} times in a row. If its workers run out of "
            "memory, add workers and raise n_shards. If X was scattered to a worker that "
            "is gone, its rows are lost too: fit on an array that Dask can compute again."
        ) from cause

    def _find_workers(self) -> None:
        self.threads = workers_of(self.client)
        with self.fleet.lock:
            for number, (address, shard) in list(self.fleet.homes.items()):
                is_there = address in self.threads and shard.client is self.client
                if not is_there or shard.status in ("error", "cancelled"):
                    del self.fleet.homes[number]

    def _attempt(
        self, tasks: Mapping[int, Callable[..., Any]], changes: dict[int, Change]
    ) -> list[Any]:
        homes = self.fleet.homes
        with self.fleet.lock:
            self.addresses = self._choose_addresses()
            for number in tasks:
                # Out of the fleet until it is changed, so that a failure means a rebuild.
                home, change = homes.pop(number, None), changes.pop(number, None)
                if home is None:
                    home = self._rebuild(number)
                elif change is not None:
                    home = self._revise(number, home.shard, change)
                homes[number] = home
            used = [homes[number] for number in tasks]
        futures = [
            self._submit(home.address, task, home.shard)
            for task, home in zip(tasks.values(), used, strict=True)
        ]
        try:
            with watching(self.client, {home.address for home in used}, futures):
                return self.client.gather(futures)
        finally:
            for future in futures:  # A traceback would keep them running.
                future.release()

    def _choose_addresses(self) -> dict[int, str]:
        """Where each shard is; or else the worker with the fewest rows for a thread."""
        homes, recipes = self.fleet.homes, self.fleet.recipes
        addresses, rows = {}, dict.fromkeys(sorted(self.threads), 0)
        for number in sorted(self.fleet.numbers, key=lambda number: number not in homes):
            least = min(rows, key=lambda address: rows[address] / self.threads[address])
            addresses[number] = homes[number].address if number in homes else least
            if addresses[number] in rows:
                rows[addresses[number]] += recipes[number].n_live
        return addresses

    def _rebuild(self, number: int) -> ShardLocation:
        recipe, shard, removed = self.fleet.recipes[number], None, np.empty(0, np.int64)
        if recipe.stored is not None:
            shard = self._send(recipe.stored, self.addresses[number])
            if self.live is not None:
                removed = recipe.stored.indices[~self.live[recipe.stored.indices]]
        blocks = tuple(block for block in recipe.blocks if block.source is not None)
        return self._revise(number, shard, Change(removed, blocks))

    def _revise(self, number: int, shard: Any, change: Change) -> ShardLocation:
        fleet, address, arrivals = self.fleet, self.addresses[number], []
        for block in change.blocks:
            is_whole = self.live is None or block.n_live == block.size
            live = None if self.live is None or is_whole else self.live[block.span]
            arrivals.append(Arrival(block.first, live, block.checksum))
        task = partial(revise, fleet.template, fleet.queries, change.removed, arrivals)
        rows = [self._send(block.read(), address) for block in change.blocks]
        return ShardLocation(address, self._submit(address, task, shard, *rows))

    def _send(self, value: Any, address: str) -> Any:
        """A future of the value, on its way to a worker."""
        if hasattr(value, "__dask_graph__"):
            return self.client.compute(value, workers=[address], allow_other_workers=True)
        return self.client.scatter([value], [address], hash=False, timeout=2)[0]

    def _submit(self, address: str, task: Any, *futures: Any) -> Any:
        from dask.sizeof import sizeof

        settings = dict(self.settings)
        if settings["n_jobs"] == -1:  # A worker's cores are its threads.
            n_shards = list(self.addresses.values()).count(address)
            settings["n_jobs"] = max(self.threads.get(address, 1) // n_shards, 1)
        task = partial(task, settings)
        key = f"sknnx-{task.func.__name__}-{uuid4().hex}"
        if sizeof(task.args) > _LARGEST_IN_A_TASK:
            task = self._send(task, address)
        return self.client.submit(operator.call, task, *futures, key=key, workers=[address])


def workers_of(client: Any) -> dict[str, int]:
    """The threads of each worker, once there is one."""
    while not (threads := client.nthreads()):
        client.wait_for_workers(1, timeout=_SECONDS_FOR_A_WORKER)
    return threads
