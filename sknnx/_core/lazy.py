"""Telling arrays that are not at hand from those that are."""

from typing import Any


def is_lazy(X: Any) -> bool:
    """Whether X is read only as it is sliced, as arrays of Dask, Zarr and h5py are."""
    return all(hasattr(X, name) for name in ("chunks", "shape", "dtype", "__getitem__"))
