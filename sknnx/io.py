"""Reading the files that public vector collections ship in."""

from __future__ import annotations

import os
from math import prod
from pathlib import Path

import numpy as np

from ._core.utils.resources import require_memory

__all__ = ["read_vectors"]

# Each row is its length as an int32, and then its values.
_VECS = {".fvecs": "<f4", ".ivecs": "<i4", ".bvecs": "u1"}
# Two uint32, the rows and their length, and then all the values.
_BINS = {".fbin": "<f4", ".u8bin": "u1", ".i8bin": "i1"}
_HDF5 = (".hdf5", ".h5")
_SUFFIXES = (*_VECS, *_BINS, ".npy", *_HDF5)
_ROWS_TO_CHECK = 1024


def read_vectors(
    path: str | os.PathLike[str], *, dataset: str = "train", mmap: bool = True
) -> np.ndarray:
    """Read a matrix of vectors. The file's suffix gives its format.

    Parameters
    ----------
    path : str or path-like
        A .fvecs, .ivecs, .bvecs, .fbin, .u8bin, .i8bin, .npy, .hdf5 or .h5 file.
    dataset : str, default="train"
        Which part of an HDF5 file to read. Those of ann-benchmarks have "train",
        "test", "neighbors" and "distances".
    mmap : bool, default=True
        Whether to map the file read-only, where its format allows, and not read it.

    Returns
    -------
    vectors : ndarray of shape (n_vectors, n_features)
        In the file's dtype. A searcher uses a mapped one without a copy.
    """
    path = Path(path)
    suffix = path.suffix.lower()
    if suffix in _VECS:
        vectors = _map_vecs(path, np.dtype(_VECS[suffix]), check_all=not mmap)
    elif suffix in _BINS:
        n, d = _read_header(path, "<u4", 2)
        vectors = _map(path, np.dtype(_BINS[suffix]), (n, d), offset=8)
    elif suffix == ".npy":
        vectors = _map_npy(path)
    elif suffix in _HDF5:
        vectors = _read_hdf5(path, dataset)
    else:
        raise ValueError(
            f"Cannot tell the format of {path} from its suffix. Unpack it if it is "
            f"compressed, and name it one of: {', '.join(_SUFFIXES)}."
        )
    if mmap or not isinstance(vectors, np.memmap):
        return vectors
    require_memory(vectors.nbytes, f"Reading {path}", "Use mmap=True.")
    return np.array(vectors, order="C")


def _read_header(path: Path, dtype: str, count: int) -> list[int]:
    with path.open("rb") as file:
        header = file.read(4 * count)
    if len(header) < 4 * count:
        raise ValueError(f"{path} has only {len(header)} bytes: it is empty or cut short.")
    return np.frombuffer(header, dtype).tolist()


def _check_matrix(name: object, dtype: np.dtype, shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or min(shape) < 1 or dtype.kind not in "biuf":
        raise ValueError(
            f"{name} holds {dtype} of shape {shape}, but vectors are a 2-D array of real "
            "numbers with at least one row and one column."
        )


def _map(path: Path, dtype: np.dtype, shape: tuple[int, ...], offset: int) -> np.ndarray:
    _check_matrix(path, dtype, shape)
    expected, size = offset + prod(shape) * dtype.itemsize, path.stat().st_size
    if size != expected:
        raise ValueError(
            f"The header of {path} promises {shape[0]:,} x {shape[1]:,} values of {dtype}, "
            f"{expected:,} bytes in all, but the file has {size:,}. It is cut short, or "
            "not of the format that its suffix names."
        )
    return np.memmap(path, dtype, "r", offset, shape)


def _map_vecs(path: Path, dtype: np.dtype, check_all: bool) -> np.ndarray:
    (d,), size = _read_header(path, "<i4", 1), path.stat().st_size
    row_bytes = 4 + d * dtype.itemsize
    if d < 1 or size % row_bytes:
        raise ValueError(
            f"{path} starts with a length of {d:,}, but its {size:,} bytes are not whole "
            "rows of that length. It is cut short, or has the wrong suffix."
        )
    rows = np.memmap(path, np.uint8, "r", shape=(size // row_bytes, row_bytes))
    # Checking every row of a mapped file would read all of it.
    step = 1 if check_all else len(rows) // _ROWS_TO_CHECK + 1
    lengths = rows[::-step, :4].view("<i4").ravel()
    if (wrong := np.flatnonzero(lengths != d)).size:
        raise ValueError(
            f"Row {len(rows) - 1 - step * wrong[-1]:,} of {path} has length "
            f"{lengths[wrong[-1]]:,}, but the first has {d:,}. All must be equally long."
        )
    return rows[:, 4:].view(dtype)


def _map_npy(path: Path) -> np.ndarray:
    npy = np.lib.format
    with path.open("rb") as file:
        try:
            is_first = npy.read_magic(file) == (1, 0)
            read = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
            shape, is_fortran, dtype = read(file)
        except Exception as error:  # NumPy's parser raises many kinds.
            raise ValueError(f"{path} has no valid .npy header: {error}") from error
        offset = file.tell()
    vectors = _map(path, dtype, shape, offset)
    return vectors.reshape(shape[::-1]).T if is_fortran else vectors


def _read_hdf5(path: Path, name: str) -> np.ndarray:
    try:
        import h5py
    except ImportError as error:
        raise ImportError(
            "HDF5 needs h5py: install sknnx with the extra `hdf5`."
        ) from error
    path.stat()  # A missing file is not a damaged one.
    try:
        with h5py.File(path, "r") as file:
            if not isinstance(dataset := file.get(name), h5py.Dataset):
                raise ValueError(
                    f"{path} has no dataset {name!r}. It has: {', '.join(file)}."
                )
            dtype, shape = dataset.dtype, dataset.shape or ()
            _check_matrix(f"Dataset {name!r} of {path}", dtype, shape)
            offset = dataset.id.get_offset()  # None if it is chunked or compressed.
            if offset is not None and dataset.file == file:
                return np.memmap(path, dtype, "r", offset, shape)
            require_memory(dataset.nbytes, f"Reading {path}", "Store it uncompressed.")
            return dataset[()]
    except OSError as error:
        raise ValueError(f"{path} is cut short, damaged or not HDF5: {error}") from error
