"""Helper threads that linger for a moment between jobs.

A thread that wakes goes back to its own core, while a new one may wait milliseconds
for the scheduler to move it off a busy one. A forked child starts with none.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable
from queue import Empty, SimpleQueue
from typing import TypeAlias

_Job: TypeAlias = Callable[[], None]
_Inbox: TypeAlias = "SimpleQueue[tuple[_Job, SimpleQueue[None]]]"
_LINGER_SECONDS = 2.0

# Single list operations are atomic, so no lock can be left held by a fork or Ctrl-C.
_idle: list[_Inbox] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)


def run_together(job: _Job, n_threads: int, meanwhile: _Job | None = None) -> None:
    """Run a job that raises nothing on each of several threads, and wait for all."""
    finished: SimpleQueue[None] = SimpleQueue()
    for inbox in [_claim_thread() for _ in range(n_threads)]:
        inbox.put((job, finished))
    if meanwhile is not None:
        meanwhile()
    while n_threads:
        try:
            finished.get(timeout=0.05)  # An endless wait would miss some interrupts.
        except Empty:
            continue
        n_threads -= 1


def _claim_thread() -> _Inbox:
    try:
        return _idle.pop()
    except IndexError:
        inbox: _Inbox = SimpleQueue()
        threading.Thread(target=_serve, args=(inbox,), name="sknnx", daemon=True).start()
        return inbox


def _serve(inbox: _Inbox) -> None:
    while True:
        try:
            job, finished = inbox.get(timeout=_LINGER_SECONDS)
        except Empty:
            try:
                _idle.remove(inbox)
            except ValueError:
                continue  # Someone has just claimed this thread.
            return
        job()
        del job  # It may hold large arrays.
        _idle.append(inbox)
        finished.put(None)
