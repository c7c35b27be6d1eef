"""Memory maps that stay true to their file when they are sent to another process.

joblib sends a mapped array to a worker as the map's ``filename``, which the worker maps
again, so that both share the memory. But `save` may have put another file at that path.
So the ``filename`` of our maps is the open file itself, which pickles as directions to it.
"""

from __future__ import annotations

import os
from contextlib import suppress
from io import FileIO
from pathlib import Path
from typing import Any, BinaryIO, Self

import numpy as np


def map_array(
    file: BinaryIO, dtype: np.dtype, shape: tuple[int, ...], offset: int
) -> np.ndarray:
    """Map part of an open file read-only. The map outlives the file's closing."""
    source: Any = _MappedFile(os.dup(file.fileno()), os.path.realpath(file.name))
    return np.memmap(source, dtype, "r", offset, shape)


class _MappedFile(FileIO):
    """An open file that also passes for its path."""

    def __init__(self, descriptor: int, path: str, first_link: str | None = None):
        super().__init__(descriptor)
        self.name = path
        self._first_link = first_link or self._link

    @property
    def _link(self) -> str:
        """Where Linux shows this file to other processes, even if it has no name left."""
        return f"/proc/{os.getpid()}/fd/{self.fileno()}"

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        # A worker may have closed its file by the time that its result is unpickled.
        links = (self._first_link, self._link)
        return _reopen, (self.name, links, _identity(self.fileno()))

    def __fspath__(self) -> str:
        return str(self.name)

    __str__ = __fspath__

    def resolve(self) -> Self:
        """NumPy keeps this as the ``filename`` of the worker's map."""
        return self

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """NumPy 1.26 calls `resolve` only on what passes for a `Path`."""
        return Path

    def __del__(self) -> None:
        self.close()


def _identity(file: int | str) -> tuple[int, ...]:
    status = os.stat(file)
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns


def _reopen(path: str, links: tuple[str, str], identity: tuple[int, ...]) -> _MappedFile:
    for place in (path, *links):
        with suppress(OSError):
            if _identity(place) == identity:  # Opening anything else might block.
                file = _MappedFile(os.open(place, os.O_RDONLY), path, links[0])
                if _identity(file.fileno()) == identity:
                    return file
    raise FileNotFoundError(
        f"{path} has been replaced or removed since it was mapped, and this process cannot "
        "reach the old file. Load it again, or load it with mmap=False."
    )
