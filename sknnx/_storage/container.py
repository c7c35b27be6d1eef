"""The file: a header, arrays on 64-byte borders, and a JSON table, all under checksums."""

from __future__ import annotations

import json
import os
import secrets
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from io import BufferedReader
from math import prod
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .._core import versioning
from .._core.utils.memory import aligned_empty
from .._core.utils.resources import require_memory

_MAGIC = b"\x89SKNNX\r\n"
# Magic, version, the table's checksum, offset and length; then the checksum of those.
_HEADER = struct.Struct("<8sIIQQ28x")
_ALIGNMENT = 64
_CHUNK_BYTES = 2**24  # Small enough for Ctrl-C, and for copying strided rows.
_ALWAYS_CHECKED_BYTES = 2**16


def write_container(path: Path, manifest: Any, arrays: list[np.ndarray]) -> None:
    with _replacing(path) as file:
        file.seek(_ALIGNMENT)
        entries = [_write_array(file, array) for array in arrays]
        table = json.dumps({"arrays": entries, "estimator": manifest}).encode()
        place = (zlib.crc32(table), file.tell(), len(table))
        header = _HEADER.pack(_MAGIC, versioning.FORMAT_VERSION, *place)
        file.write(table)
        file.seek(0)
        file.write(header + zlib.crc32(header).to_bytes(4, "little"))


@contextmanager
def _replacing(path: Path) -> Iterator[BinaryIO]:
    """Write beside the file, and move the result over it only once it is on disk."""
    path = path.resolve()  # Write through a symbolic link, not over it.
    if path.exists() and not path.is_file():
        raise ValueError(f"Cannot save to {path}: it exists and is not a regular file.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: there is no folder {path.parent}.")
    draft = path.with_name(f".{path.name[:50]}.{secrets.token_hex(4)}.partial")
    try:
        with draft.open("xb") as file:
            if path.exists():
                draft.chmod(path.stat().st_mode)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    with suppress(OSError):  # Not every system can sync a folder.
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _write_array(file: BinaryIO, array: np.ndarray) -> dict[str, Any]:
    dtype, offset, checksum = array.dtype.newbyteorder("<"), file.tell(), 0
    rows = np.atleast_1d(array)
    step = _CHUNK_BYTES // (rows[:1].nbytes or 1) + 1
    for first in range(0, len(rows), step):
        chunk = (
            np.ascontiguousarray(rows[first : first + step], dtype).ravel().view(np.uint8)
        )
        checksum = zlib.crc32(chunk.data, checksum)
        file.write(chunk.data)
    padding = bytes(-file.tell() % _ALIGNMENT)
    file.write(padding)
    checksum = zlib.crc32(padding, checksum)
    return {"dtype": dtype.str, "shape": array.shape, "offset": offset, "crc32": checksum}


def read_container(path: Path, mmap: bool) -> tuple[Any, list[np.ndarray]]:
    arrays = []
    with path.open("rb") as file:
        table, end = _read_table(file, path)
        if mmap:
            mapped = np.asarray(np.memmap(file, np.uint8, "r"))
        else:
            require_memory(end, f"Loading {path}", "Use mmap=True.")
        for number, entry in enumerate(table["arrays"]):
            dtype, shape, start = np.dtype(entry["dtype"]), entry["shape"], entry["offset"]
            size = prod(shape) * dtype.itemsize
            stop = start + size + -size % _ALIGNMENT
            stored = mapped[start:stop] if mmap else _read_bytes(file, start, stop)
            is_checked = not mmap or size <= _ALWAYS_CHECKED_BYTES
            if is_checked and _crc32(stored) != entry["crc32"]:
                raise _damaged(path, f"array {number} fails its checksum")
            array = stored[:size].view(dtype).reshape(shape)
            arrays.append(array if dtype.isnative else array.astype(dtype.newbyteorder()))
    return table["estimator"], arrays


def _read_bytes(file: BufferedReader, start: int, stop: int) -> np.ndarray:
    """Each array has memory of its own, which is freed when an update replaces it."""
    data = aligned_empty((stop - start,), np.uint8)
    file.seek(start)
    for first in range(0, len(data), _CHUNK_BYTES):
        file.readinto(data[first : first + _CHUNK_BYTES].data)
    return data


def _read_table(file: BinaryIO, path: Path) -> tuple[Any, int]:
    """The table, and where the arrays end."""
    start, size = file.read(_ALIGNMENT), os.fstat(file.fileno()).st_size
    if not _MAGIC.startswith(start[:8]):
        raise ValueError(
            f"{path} is not a sknnx file, or its first bytes are damaged. "
            "If it is a pickle, open it with pickle or joblib."
        )
    if len(start) < _ALIGNMENT:
        raise _damaged(path, f"it is cut short after {size} bytes")
    header, expected = start[:-4], int.from_bytes(start[-4:], "little")
    if zlib.crc32(header) != expected:
        raise _damaged(path, "its header fails its checksum")
    _, version, checksum, offset, length = _HEADER.unpack(header)
    versioning.check_version(version, path)
    if size != offset + length:
        fault = "is cut short" if size < offset + length else "runs on"
        raise _damaged(path, f"it {fault}, with {size:,} bytes for {offset + length:,}")
    file.seek(offset)
    table = file.read(length)
    if zlib.crc32(table) != checksum:
        raise _damaged(path, "its table fails its checksum")
    return json.loads(table), offset


def _crc32(data: np.ndarray) -> int:
    checksum = 0
    for first in range(0, len(data), _CHUNK_BYTES):
        checksum = zlib.crc32(data[first : first + _CHUNK_BYTES].data, checksum)
    return checksum


def _damaged(path: Path, fault: str) -> ValueError:
    return ValueError(f"{path} is damaged: {fault}. Restore it from a copy, or fit again.")
