"""The format version of fitted state, which files and pickles share.

An estimator's state is its attributes, private ones and those of its dataclasses included.
Whoever changes their names or meaning after a release raises `FORMAT_VERSION` and adds a
migration: doc/storage.md has the steps. Pickles name this module, `check_version` and
`blank`, so those never move.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import is_dataclass
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator

from .utils.atomic import shallow_copy
from .utils.memory import aligned_empty

FORMAT_VERSION = 1

MIGRATIONS: dict[int, Callable[[type, dict[str, Any]], None]] = {}
"""For each older version, what edits an estimator's state into that of the next."""


class VersionedEstimator(BaseEstimator):
    """An estimator whose stored state opens in every later release."""

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = check_version(state.pop("_format_version", 1))
        for older in range(version, FORMAT_VERSION):
            MIGRATIONS[older](type(self), state)
        _realign(state)
        super().__setstate__(state)

    def __reduce__(self) -> tuple[Any, ...]:
        return blank, (_Stamp(), type(self)), self.__getstate__()

    def __copy__(self) -> Self:
        return shallow_copy(self)


class _Stamp:
    """Checks the version first in a pickle, before a class that is new can go missing."""

    def __reduce__(self) -> tuple[Any, ...]:
        return check_version, (FORMAT_VERSION,)


def check_version(version: int, source: object = "This pickle") -> int:
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{source} has format version {version}, from a newer sknnx; this one reads "
            f"up to version {FORMAT_VERSION}. Upgrade sknnx."
        )
    return version


def blank(version: int, kind: type) -> Any:
    return object.__new__(kind)


def _realign(state: dict[str, Any]) -> None:
    """Move the arrays of an index's dataclasses back onto cache lines.

    The estimator's own attributes stay, as others may share them; the rows are among
    them. So does whatever is mapped or read-only.
    """
    settled = {id(item): (item, item) for item in state.values()}

    def aligned(array: np.ndarray) -> np.ndarray:
        is_ours = array.flags.writeable and array.flags.c_contiguous
        if is_ours and array.dtype.kind in "iuf" and array.ctypes.data % 64:
            if id(array) not in settled:
                settled[id(array)] = array, aligned_empty(array.shape, array.dtype.type)
                np.copyto(settled[id(array)][1], array)
            return settled[id(array)][1]
        return array

    def visit(value: Any) -> Any:
        if type(value) is np.ndarray:
            return aligned(value)
        if type(value) in (list, tuple):
            return type(value)(map(visit, value))
        if is_dataclass(value) and type(value).__module__.startswith("sknnx."):
            vars(value).update({name: visit(item) for name, item in vars(value).items()})
        return value

    state.update({name: visit(item) for name, item in state.items() if name[0] == "_"})
