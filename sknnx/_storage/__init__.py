"""`save` and `load`: one file of parameters and arrays. doc/storage.md has the format."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from sklearn.base import BaseEstimator

from .container import read_container, write_container
from .manifest import Decoder, Encoder


def save(estimator: Any, path: str | os.PathLike[str]) -> None:
    """Store an estimator, with any that are nested in it and the rows that it keeps.

    The write is atomic: whatever stops it, a file that was at ``path`` stays whole.

    Parameters
    ----------
    estimator : estimator
        One of sknnx's, or of scikit-learn's around them, such as a Pipeline. It cannot
        hold a callable, because the file holds no code.
    path : str or path-like
        The file to write.
    """
    if not isinstance(estimator, BaseEstimator):
        raise TypeError(
            f"save takes an estimator and then a path, but got {type(estimator).__name__}."
        )
    encoder = Encoder()
    manifest = encoder.encode(estimator, type(estimator).__name__)
    write_container(Path(path), manifest, encoder.arrays)


def load(path: str | os.PathLike[str], mmap: bool = False) -> Any:
    """Open a file that `save` wrote. No code from the file is run.

    Parameters
    ----------
    path : str or path-like
        The file to read.
    mmap : bool, default=False
        Whether to map the arrays read-only, sharing them between processes. The
        checksums of those over 64 KiB are then not verified.

    Returns
    -------
    estimator : estimator
        The stored estimator.
    """
    manifest, arrays = read_container(Path(path), mmap)
    return Decoder(arrays).decode(manifest)
