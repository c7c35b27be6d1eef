"""The classes and functions that a file may name, and how an object is rebuilt.

A file holds names and never code. Only the names that this module admits are looked up.
"""

from __future__ import annotations

import inspect
import sys
from dataclasses import fields, is_dataclass
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
import sklearn
from sklearn.base import BaseEstimator

from .._core.versioning import CLASSES, TAGS, records_in
from ..base import NeighborsSearcher
from . import format1

_SKLEARN_MODULES = {
    f"sklearn.{name}" for name in (*sklearn.__all__, "feature_extraction.text")
}
# What scikit-learn's steps hold beside estimators: plain attributes, and nothing compiled.
_SKLEARN_HELPERS = {"sklearn.compose:make_column_selector"}
_SKLEARN_FUNCTIONS = {
    f"sklearn.feature_selection:{name}"
    for name in (
        "chi2",
        "f_classif",
        "f_regression",
        "mutual_info_classif",
        "mutual_info_regression",
        "r_regression",
    )
}


def public_name(value: Any) -> str:
    """The name that a class or a function is stored under."""
    if isinstance(value, np.ufunc):
        return f"numpy:{value.__name__}"
    module = value.__module__ or ""
    if module.startswith("sklearn."):  # Its private modules move.
        module = module.partition("._")[0]
    return TAGS.get(value, f"{module}:{value.__qualname__}")


def find_class(name: str) -> Any:
    """Admit sknnx's tags, scikit-learn's estimators, and searchers that exist already."""
    if kind := CLASSES.get(format1.TAGS.get(name, name)):
        return kind
    module, _, attribute = name.partition(":")
    if module in _SKLEARN_MODULES:
        try:
            kind = getattr(import_module(module), attribute, None)
        except ImportError:
            return None
        if name in _SKLEARN_HELPERS:
            return kind
        is_estimator = isinstance(kind, type) and issubclass(kind, BaseEstimator)
        return kind if is_estimator and kind.__module__.startswith("sklearn.") else None
    pending = NeighborsSearcher.__subclasses__()
    while pending and public_name(pending[-1]) != name:
        pending += pending.pop().__subclasses__()
    return pending[-1] if pending else None


def find_constant(name: str) -> Any:
    """Admit the types that stand for dtypes, and functions that only compute on arrays."""
    if name in _SKLEARN_FUNCTIONS:
        module, _, attribute = name.partition(":")
        return getattr(import_module(module), attribute)
    return _numeric_constants().get(name)


@cache
def _numeric_constants() -> dict[str, Any]:
    ufuncs = [value for value in vars(np).values() if isinstance(value, np.ufunc)]
    types = [bool, int, float, complex, str, object, *np.sctypeDict.values()]
    types += [np.number, np.integer, np.floating]
    constants = {
        public_name(value): value for value in (*ufuncs, *types, np.mean, np.median)
    }
    return constants | {"numpy:bool": np.bool_, "numpy:bool_": np.bool_}  # NumPy 2, and 1.


def restore_object(name: str, state: Any) -> Any:
    kind = find_class(name)
    if kind is None or inspect.isabstract(kind):
        raise ValueError(
            f"it names {name!r:.100}, which is not a known estimator. If it is a searcher "
            "of your own, import its module before loading."
        )
    if issubclass(kind, tuple) and type(state) in (tuple, list):
        return kind(*state)
    state = {} if state is None else state
    # A user's searcher may have a state of its own making.
    if kind in TAGS and (type(state) is not dict or not all(type(k) is str for k in state)):
        raise ValueError(f"the state of a {kind.__name__} is not a set of attributes.")
    instance = object.__new__(kind)
    if hasattr(instance, "__setstate__"):
        instance.__setstate__(state)
    else:
        vars(instance).update(state)
    return instance


def check_restored(estimator: Any) -> None:
    """Refuse one of our estimators if a part is missing, or is of another class."""
    if type(estimator) not in TAGS:
        return
    estimator.get_params(deep=False)
    for part in (estimator, *records_in(vars(estimator))):
        owner = type(part).__name__
        for field in fields(part) if is_dataclass(part) else ():
            if not hasattr(part, field.name):
                raise ValueError(f"a {owner} lacks its {field.name}.")
        for name, kind in _declared_records(part.__class__).items():
            if name in vars(part) and not isinstance(value := vars(part)[name], kind):
                raise ValueError(
                    f"{owner}.{name} is a {type(value).__name__}, not a {kind.__name__}."
                )


@cache
def _declared_records(kind: Any) -> dict[str, type]:
    """The attributes whose annotation is a dataclass or its name, with that class."""
    declared = {
        name: vars(sys.modules[base.__module__]).get(str(annotation), annotation)
        for base in reversed(kind.__mro__)
        if base.__module__.startswith("sknnx.")
        for name, annotation in inspect.get_annotations(base).items()
    }
    return {n: c for n, c in declared.items() if isinstance(c, type) and is_dataclass(c)}
