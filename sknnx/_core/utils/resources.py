"""How many cores and how much memory this process may use."""

from __future__ import annotations

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

import joblib

_MEMORY_LIMITS = (
    "/sys/fs/cgroup/memory.max",
    "/sys/fs/cgroup/memory/memory.limit_in_bytes",
)


@cache
def _granted_cores() -> int:
    """The cores within the cgroup's quota. Reading that takes too long to repeat."""
    return joblib.cpu_count()


def usable_cores() -> int:
    cores = _granted_cores()
    if hasattr(os, "sched_getaffinity"):
        cores = min(cores, len(os.sched_getaffinity(0)))
    # joblib shares the cores between its workers through this variable.
    share = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return min(cores, int(share)) if share.isdecimal() and int(share) > 0 else cores


def count_threads(n_jobs: int | None) -> int:
    """Read ``n_jobs`` as scikit-learn does."""
    if n_jobs is None:
        n_jobs = joblib.effective_n_jobs(None)
    return n_jobs if n_jobs > 0 else max(usable_cores() + 1 + n_jobs, 1)


@cache
def total_memory() -> float:
    limits = [float("inf")]
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _MEMORY_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Refuse, before allocating, what cannot fit."""
    if n_bytes > total_memory():
        raise MemoryError(
            f"{what} would need {n_bytes / 2**30:,.1f} GiB, but this machine has "
            f"{total_memory() / 2**30:,.1f} GiB. {remedy}"
        )
