"""How fitted state is named in files and pickles, so that it opens in later releases.

A class is stored under a tag and not under its module's path, so moving it costs nothing.
An estimator's tag follows from its name; a record gets one from `stored`. The names and
meanings of attributes are part of the format too: whoever changes them after a release
raises `FORMAT_VERSION` and adds a migration, by the steps in doc/storage.md.

Pickles name this module and its `check_version`, `blank` and `blank_record`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import fields, is_dataclass
from typing import Any, Self, TypeVar

import numpy as np
from sklearn.base import BaseEstimator

from .utils.atomic import atomic_update, shallow_copy
from .utils.memory import aligned_empty

Kind = TypeVar("Kind", bound=type)

FORMAT_VERSION = 2

MIGRATIONS: dict[int, Callable[[type, dict[str, Any]], None]] = {}
"""For each older version, what edits an estimator's state into that of the next."""

CLASSES: dict[str, Any] = {}
TAGS: dict[type, str] = {}


def stored(tag: str) -> Callable[[Kind], Kind]:
    """Let a dataclass or a named tuple be fitted state. Only its fields are kept."""

    def register(kind: Any) -> Any:
        assert CLASSES.setdefault(tag, kind) is kind, f"The tag {tag!r} is taken."
        TAGS[kind], kind.__reduce__ = tag, _reduce_record
        return kind

    return register


def record_state(record: Any) -> Any:
    if isinstance(record, tuple):
        return tuple(record)
    return {field.name: getattr(record, field.name) for field in fields(record)}


def _reduce_record(record: Any) -> tuple[Any, ...]:
    tag, state = TAGS[type(record)], record_state(record)
    if isinstance(record, tuple):
        return blank_record, (tag, *state)
    return blank_record, (tag,), state


def blank_record(tag: str, *items: Any) -> Any:
    return CLASSES[tag].__new__(CLASSES[tag], *items)


class VersionedEstimator(BaseEstimator):
    """An estimator whose stored state opens in every later release."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if cls.__module__.startswith("sknnx."):  # A user's subclass goes by its own path.
            TAGS[cls] = f"sknnx:{cls.__name__}"
            CLASSES[TAGS[cls]] = cls
            if "set_params" in vars(cls):  # All of an override is one change.
                cls.set_params = atomic_update(cls.set_params)  # type: ignore[method-assign]

    @atomic_update
    def set_params(self, **params: Any) -> Self:
        """Set parameters, once any change that another thread is making has ended.

        Parameters
        ----------
        **params : dict
            The new values. Those of a nested estimator are named ``<nested>__<name>``.

        Returns
        -------
        self : object
            This estimator.
        """
        return super().set_params(**params)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = check_version(state.pop("_format_version", 1))
        for older in range(version, FORMAT_VERSION):
            MIGRATIONS[older](type(self), state)
        _realign(list(records_in(state)), state)
        super().__setstate__(state)

    def __reduce__(self) -> tuple[Any, ...]:
        return blank, (_Stamp(), TAGS.get(type(self), type(self))), self.__getstate__()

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


def blank(version: int, kind: Any) -> Any:
    return object.__new__(CLASSES.get(kind, kind))


def records_in(value: Any) -> Iterator[Any]:
    """The stored dataclasses in some state, outer ones first; not those in estimators."""
    if is_dataclass(value) and type(value) in TAGS:
        yield value
        value = vars(value)
    if type(value) in (dict, list, tuple):
        for item in list(value.values() if type(value) is dict else value):
            yield from records_in(item)


def _realign(records: list[Any], state: dict[str, Any]) -> None:
    """Move the arrays of an index's records back onto cache lines.

    The rows and the estimator's own attributes stay, as others may share them. So does
    whatever is mapped or read-only.
    """
    shared = [*state.values(), *(getattr(record, "X", None) for record in records)]
    moves: dict[int, Any] = {id(item): (item, item) for item in shared}

    def aligned(value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(aligned, value))
        if type(value) is not np.ndarray or value.dtype.kind not in "iuf":
            return value
        is_ours = value.flags.writeable and value.flags.c_contiguous
        if is_ours and value.ctypes.data % 64 and id(value) not in moves:
            np.copyto(moved := aligned_empty(value.shape, value.dtype.type), value)
            moves[id(value)] = value, moved
        return moves.get(id(value), (value, value))[1]

    for record in records:
        vars(record).update({name: aligned(item) for name, item in vars(record).items()})
