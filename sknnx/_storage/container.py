"""The file: a header, arrays on 64-byte borders, and a JSON table, all under checksums."""

from __future__ import annotations

import json
import os
import re
import secrets
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from io import BufferedReader
from math import inf, prod
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from .._core import versioning
from .._core.utils.memory import aligned_empty
from .._core.utils.resources import require_memory
from .mapping import map_array

_MAGIC = b"\x89SKNNX\r\n"
# Magic, version, the table's checksum, offset and length; then the checksum of those.
_HEADER = struct.Struct("<8sIIQQ28x")
_ALIGNMENT = 64
_CHUNK_BYTES = 2**24  # Small enough for Ctrl-C, and for copying strided rows.
_ALWAYS_CHECKED_BYTES = 2**16
_MAX_TABLE_BYTES = 2**30
_MAX_TABLE_DEPTH = 200  # In brackets. An estimator inside another takes five.
_MAX_DIMENSIONS = 32
# Never "O": a file's bytes must not be taken for pointers.
_PLAIN_DTYPE = re.compile(r"[<>|]([biufcSUV][1-9]\d{0,8}|[mM]8(\[([1-9]\d*)?[a-zA-Z]+\])?)")
_NOT_BRACKETS = bytes(set(range(256)) - set(b'[]{}"'))


class _Entry(NamedTuple):
    """Where an array lies. From ``start + n_bytes`` to ``stop`` is padding."""

    dtype: np.dtype
    shape: tuple[int, ...]
    start: int
    n_bytes: int
    stop: int
    checksum: int


def write_container(path: Path, manifest: Any, arrays: list[np.ndarray]) -> None:
    with _replacing(path) as file:
        file.seek(_ALIGNMENT)
        entries = [_write_array(file, array) for array in arrays]
        table = json.dumps({"arrays": entries, "estimator": manifest}).encode()
        if fault := _size_fault(len(table)) or _depth_fault(table):
            raise ValueError(f"Cannot save to {path}: {fault}. Use pickle or joblib.")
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
                _copy_access(path, draft)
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


def _copy_access(old: Path, new: Path) -> None:
    """Give the new file the old one's group, permissions and owner, as far as allowed."""
    status = old.stat()
    # Only root may give a file away, and not every system has owners or access lists.
    with suppress(AttributeError, OSError):
        os.chown(new, -1, status.st_gid)
    new.chmod(status.st_mode)
    with suppress(AttributeError, OSError):
        access_list = "system.posix_acl_access"
        os.setxattr(new, access_list, os.getxattr(old, access_list))
    with suppress(AttributeError, OSError):
        os.chown(new, status.st_uid, -1)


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
        try:
            manifest, entries = _parse_table(table, end)
        except (TypeError, ValueError, RecursionError) as error:
            raise damaged(path, f"its table is not valid ({error})") from error
        if mmap:
            # Two dimensions, as joblib 1.4 takes the views of a flat map for Fortran's.
            lines = (end // _ALIGNMENT, _ALIGNMENT)
            mapped = np.asarray(map_array(file, np.dtype(np.uint8), lines, 0)).ravel()
        else:
            require_memory(end, f"Loading {path}", "Use mmap=True.")
        for number, (dtype, shape, start, n_bytes, stop, checksum) in enumerate(entries):
            is_mapped = mmap and n_bytes > 0  # A worker could not map an empty one.
            stored = mapped[start:stop] if is_mapped else _read_bytes(file, start, stop)
            is_checked = not mmap or n_bytes <= _ALWAYS_CHECKED_BYTES
            if is_checked and _crc32(stored) != checksum:
                raise damaged(path, f"array {number} fails its checksum")
            stored.flags.writeable = not mmap
            array = stored[:n_bytes].view(dtype).reshape(shape)
            arrays.append(array if dtype.isnative else array.astype(dtype.newbyteorder()))
    return manifest, arrays


def _parse_table(table: bytes, end: int) -> tuple[Any, list[_Entry]]:
    """The arrays must follow one another and fill the file, so they need no more memory."""
    match json.loads(table.decode()):
        case {"arrays": list(described), "estimator": manifest}:
            entries, start = [], _ALIGNMENT
        case _:
            raise ValueError("it must list arrays and an estimator")
    for number, description in enumerate(described):
        match description:
            case {"dtype": text, "shape": list(shape), "offset": offset, "crc32": int(crc)}:
                dtype = parse_dtype(text)
            case _:
                raise ValueError(f"array {number} lacks a dtype, shape, offset or checksum")
        n_bytes = prod(check_shape(shape, 8 * end)) * dtype.itemsize
        stop = start + n_bytes + -n_bytes % _ALIGNMENT
        if offset != start or stop > end:
            raise ValueError(f"the shape or offset of array {number} does not fit the file")
        entries.append(_Entry(dtype, tuple(shape), start, n_bytes, stop, crc))
        start = stop
    if start != end:
        raise ValueError("its arrays do not fill the file")
    return manifest, entries


def parse_dtype(text: Any) -> np.dtype:
    if not isinstance(text, str) or not _PLAIN_DTYPE.fullmatch(text):
        raise ValueError(f"{text!r:.40} is not a dtype of plain data")
    return np.dtype(text)


def check_shape(shape: Any, most_rows: float = inf) -> tuple[int, ...]:
    """Rows of no width take no room in a file, but time to whoever loops over them."""
    if (
        len(shape) > _MAX_DIMENSIONS
        or not all(type(length) is int and 0 <= length < 2**63 for length in shape)
        or prod(shape[:1]) > max(most_rows, 2**20)
    ):
        raise ValueError(f"{shape!r:.40} is not a shape that fits the file")
    return tuple(shape)


def _size_fault(n_bytes: int) -> str | None:
    if n_bytes <= _MAX_TABLE_BYTES:
        return None
    return f"its table has {n_bytes:,} bytes, but the limit is {_MAX_TABLE_BYTES:,}"


def _depth_fault(table: bytes) -> str | None:
    """Checked before parsing, because the parser recurses and could overflow the stack."""
    unescaped = table.replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = np.frombuffer(unescaped.translate(None, _NOT_BRACKETS), np.uint8)
    is_quote = marks == ord('"')
    brackets = marks[~(is_quote | np.logical_xor.accumulate(is_quote))]
    opens = (brackets == ord("[")) | (brackets == ord("{"))
    depth = np.cumsum(2 * opens.view(np.int8) - 1, dtype=np.int32).max(initial=0)
    if depth <= _MAX_TABLE_DEPTH:
        return None
    return f"its table is nested {depth:,} deep, but the limit is {_MAX_TABLE_DEPTH}"


def _read_bytes(file: BufferedReader, start: int, stop: int) -> np.ndarray:
    """Each array has memory of its own, which is freed when an update replaces it."""
    data = aligned_empty((stop - start,), np.uint8)
    file.seek(start)
    for first in range(0, len(data), _CHUNK_BYTES):
        file.readinto(data[first : first + _CHUNK_BYTES].data)
    return data


def _read_table(file: BinaryIO, path: Path) -> tuple[bytes, int]:
    """The table, and where the arrays end."""
    start, size = file.read(_ALIGNMENT), os.fstat(file.fileno()).st_size
    if not _MAGIC.startswith(start[:8]):
        raise ValueError(
            f"{path} is not a sknnx file, or its first bytes are damaged. "
            "If it is a pickle, open it with pickle or joblib."
        )
    if len(start) < _ALIGNMENT:
        raise damaged(path, f"it is cut short after {size} bytes")
    header, expected = start[:-4], int.from_bytes(start[-4:], "little")
    if zlib.crc32(header) != expected:
        raise damaged(path, "its header fails its checksum")
    _, version, checksum, offset, length = _HEADER.unpack(header)
    versioning.check_version(version, path)
    if size != offset + length:
        fault = "is cut short" if size < offset + length else "runs on"
        raise damaged(path, f"it {fault}, with {size:,} bytes for {offset + length:,}")
    if version < 1 or offset < _ALIGNMENT:
        raise damaged(path, "its header is not valid")
    if excess := _size_fault(length):
        raise damaged(path, excess)
    file.seek(offset)
    table = file.read(length)
    if zlib.crc32(table) != checksum:
        raise damaged(path, "its table fails its checksum")
    if excess := _depth_fault(table):
        raise damaged(path, excess)
    return table, offset


def _crc32(data: np.ndarray) -> int:
    checksum = 0
    for first in range(0, len(data), _CHUNK_BYTES):
        checksum = zlib.crc32(data[first : first + _CHUNK_BYTES].data, checksum)
    return checksum


def damaged(path: Path, fault: str) -> ValueError:
    return ValueError(f"{path} is damaged: {fault}. Restore it from a copy, or fit again.")
