"""How many cores and how much memory this process may use.

On Linux, containers, Slurm and systemd set limits through control groups (cgroups). Each
is a folder of small files, and a process is bound by its own and by all those above it.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from math import ceil
from pathlib import Path, PurePosixPath

import joblib

_PROCESS = Path("/proc/self")
# In version 2 of cgroups, and in version 1.
_MEMORY_FILES = (["memory.max"], ["memory.limit_in_bytes"])
_QUOTA_FILES = (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"])


def _lines(path: Path) -> list[str]:
    try:
        return os.fsdecode(path.read_bytes()).splitlines()
    except OSError:
        return []


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """The process's own cgroup for "cpu" or "memory", and the visible ones above it."""
    groups = {}
    for line in _lines(_PROCESS / "cgroup"):
        if entry := re.fullmatch(r"\d+:([^:]*):(.*)", line):  # Version 2 names none.
            groups.update(dict.fromkeys(entry[1].split(","), PurePosixPath(entry[2])))
    for line in _lines(_PROCESS / "mountinfo"):
        mount = re.fullmatch(r"(?:\S+ ){3}(\S+) (\S+) .* - cgroup(2?) \S* (\S+)", line)
        if not mount or not (mount[3] or controller in mount[4].split(",")):
            continue
        root, top = (
            re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), escaped)
            for escaped in mount.group(1, 2)
        )
        group = groups.get("" if mount[3] else controller, PurePosixPath(root))
        # A container is often shown only its own part of the tree.
        below = group.relative_to(root) if group.is_relative_to(root) else PurePosixPath()
        yield from (Path(top, folder) for folder in (below, *below.parents))


def _cgroup_limits(controller: str, files: tuple[list[str], ...]) -> Iterator[list[int]]:
    """The numbers of each limit that is set. One that is not reads "max" or -1."""
    for folder in _cgroup_folders(controller):
        for names in files:
            words = " ".join(line for n in names for line in _lines(folder / n)).split()
            if words and all(word.isdecimal() and int(word) for word in words):
                yield list(map(int, words))


@cache
def _granted_cores() -> int:
    """The cores within the cgroups' quotas. Reading those takes too long to repeat."""
    quotas = _cgroup_limits("cpu", _QUOTA_FILES)
    shares = [ceil(quota[0] / quota[1]) for quota in quotas if len(quota) == 2]
    return min([joblib.cpu_count(), *shares])  # joblib reads only the topmost cgroup.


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
    limits += [limit[0] for limit in _cgroup_limits("memory", _MEMORY_FILES)]
    return min(limits)


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Refuse, before allocating, what cannot fit."""
    if n_bytes > total_memory():
        raise MemoryError(
            f"{what} would need {n_bytes / 2**30:,.1f} GiB, but this machine has "
            f"{total_memory() / 2**30:,.1f} GiB. {remedy}"
        )
