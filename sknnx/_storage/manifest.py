"""An estimator as a tree of JSON values, with its arrays set aside.

Anything but None, a bool, an int or a string is a pair ``[kind, content]``. An object
is rebuilt from its state, and only if its class is one that `_find_class` admits.
"""

from __future__ import annotations

from importlib import import_module
from typing import Any

import numpy as np
import scipy.sparse as sp
import sklearn
from sklearn.base import BaseEstimator

from .._core.versioning import CLASSES, TAGS, record_state
from ..base import NeighborsSearcher
from . import format1

_SEQUENCES = {"list": list, "tuple": tuple}
_SPARSE = {
    kind.__name__: kind
    for kind in (sp.csr_array, sp.csr_matrix, sp.csc_array, sp.csc_matrix)
}
_BIT_GENERATORS = ("MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64")
_SKLEARN_MODULES = {
    f"sklearn.{name}" for name in (*sklearn.__all__, "feature_extraction.text")
}


def _class_name(kind: type) -> str:
    module = kind.__module__
    if module.startswith("sklearn."):  # Its private modules move.
        module = module.partition("._")[0]
    return TAGS.get(kind, f"{module}:{kind.__qualname__}")


def _find_class(name: str) -> Any:
    """Admit sknnx's tags, scikit-learn's estimators, and searchers that exist already."""
    if kind := CLASSES.get(format1.TAGS.get(name, name)):
        return kind
    module, _, attribute = name.partition(":")
    if module in _SKLEARN_MODULES:
        try:
            kind = getattr(import_module(module), attribute, None)
        except ModuleNotFoundError:
            return None
        is_estimator = isinstance(kind, type) and issubclass(kind, BaseEstimator)
        return kind if is_estimator and kind.__module__.startswith("sklearn.") else None
    pending = NeighborsSearcher.__subclasses__()
    while pending and _class_name(pending[-1]) != name:
        pending += pending.pop().__subclasses__()
    return pending[-1] if pending else None


class Encoder:
    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        self._numbers: dict[int, int] = {}  # An array that is shared is stored once.

    def encode(self, value: Any, where: str) -> Any:
        """``where`` is the path to the value, for the error if it cannot be stored."""
        kind = type(value)
        if value is None or kind in (bool, int, str):
            return value
        if kind is float:
            return ["float", repr(value)]
        if kind in (list, tuple):
            return [kind.__name__, self._encode_all(value, where)]
        if kind is dict:
            pairs = value.items()
            return [
                "dict",
                [self._encode_all(pair, f"{where}.{pair[0]}") for pair in pairs],
            ]
        if isinstance(value, np.generic):
            return ["scalar", self.encode(np.asarray(value), where)]
        if kind in (np.ndarray, np.memmap) and value.dtype.names is None:
            return self._encode_array(value, where)
        if isinstance(value, np.dtype) and value.names is None:
            return ["dtype", value.str]
        if kind in _SPARSE.values():
            parts = (kind.__name__, value.data, value.indices, value.indptr, value.shape)
            return ["sparse", self._encode_all(parts, where)]
        if kind is np.random.RandomState:
            return ["RandomState", self.encode(value.get_state(legacy=False), where)]
        if kind is np.random.Generator:
            return ["Generator", self.encode(value.bit_generator.state, where)]
        name = _class_name(kind)
        if _find_class(name) is not None:
            is_estimator = isinstance(value, BaseEstimator)
            state = value.__getstate__() if is_estimator else record_state(value)
            return ["object", [name, self.encode(state, where)]]
        raise TypeError(
            f"Cannot save {where}, a {kind.__name__}: a sknnx file holds only plain data "
            "and known estimators. Use pickle or joblib for this estimator."
        )

    def _encode_all(self, values: Any, where: str) -> list[Any]:
        return [self.encode(value, where) for value in values]

    def _encode_array(self, array: np.ndarray, where: str) -> Any:
        if array.dtype.hasobject:
            return ["objects", [array.shape, self._encode_all(array.flat, where)]]
        number = self._numbers.setdefault(id(array), len(self.arrays))
        if number == len(self.arrays):
            self.arrays.append(array)
        return ["array", number]


class Decoder:
    def __init__(self, arrays: list[np.ndarray]):
        self.arrays = arrays

    def decode(self, node: Any) -> Any:
        if not isinstance(node, list):
            return node
        match node:
            case ["float", text]:
                return float(text)
            case ["list" | "tuple" as kind, items]:
                return _SEQUENCES[kind](map(self.decode, items))
            case ["dict", pairs]:
                return {self.decode(key): self.decode(value) for key, value in pairs}
            case ["scalar", array]:
                return self.decode(array)[()]
            case ["array", number]:
                return self.arrays[number]
            case ["objects", [shape, items]]:
                return np.fromiter(map(self.decode, items), object, len(items)).reshape(
                    shape
                )
            case ["dtype", text]:
                return np.dtype(text)
            case ["sparse", [kind, *parts]]:
                data, indices, starts, shape = map(self.decode, parts)
                matrix = _SPARSE[kind](shape)
                # The constructor would copy slices of the file, and narrow the indices.
                matrix.data, matrix.indices, matrix.indptr = data, indices, starts
                return matrix
            case ["RandomState" | "Generator" as kind, state]:
                return _restore_generator(kind, self.decode(state))
            case ["object", [name, state]]:
                return _restore_object(name, self.decode(state))
        raise ValueError(f"The file holds a value of unknown kind {node[0]!r}.")


def _restore_generator(kind: str, state: dict[str, Any]) -> Any:
    if state["bit_generator"] not in _BIT_GENERATORS:
        raise ValueError(
            f"The file names an unknown generator, {state['bit_generator']!r}."
        )
    bits = getattr(np.random, state["bit_generator"])()
    if kind == "Generator":
        bits.state = state
        return np.random.Generator(bits)
    generator = np.random.RandomState(bits)
    generator.set_state(state)
    return generator


def _restore_object(name: str, state: Any) -> Any:
    kind = _find_class(name)
    if kind is None:
        raise ValueError(
            f"The file holds a {name}, which is not a known estimator. If it is a searcher "
            "of your own, import its module before loading."
        )
    if issubclass(kind, tuple):
        return kind(*state)
    instance = object.__new__(kind)
    if hasattr(instance, "__setstate__"):
        instance.__setstate__(state)
    else:
        vars(instance).update(state or {})
    return instance
