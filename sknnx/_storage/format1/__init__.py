"""All that opens the files and pickles of format 1. Nothing else knows its names.

Format 1 named each class by its module's path, and kept an index's parts as loose
attributes of the searcher. Each module here has a family's tables, which give the tag that
a path now stands for and move the attributes into place. They copy no array, so a mapped
file stays mapped.

A pickle imports the paths that it names. So each old path is made importable, by a
module without a file if need be; none may ever be used for another class.
"""

from __future__ import annotations

import sys
from importlib import import_module
from types import ModuleType

from ..._core import versioning
from ...base import NeighborsSearcher
from . import (
    clustering,
    compressed,
    core,
    distributed,
    graphs,
    hashing,
    learners,
    quantization,
    sampling,
    sparse,
    trees,
)
from .tables import PATHS, State, rename

_FAMILIES = (
    clustering,
    compressed,
    core,
    distributed,
    graphs,
    hashing,
    quantization,
    sampling,
    sparse,
    trees,
)
_RECORDS = {path: row for family in _FAMILIES for path, row in family.RECORDS.items()}
_FIELDS = dict(_RECORDS.values())
_ESTIMATORS = {
    kind: edit for family in _FAMILIES for kind, edit in family.ESTIMATORS.items()
}

TAGS = {path: tag for path, (tag, _) in _RECORDS.items()} | {
    f"{module}:{name}": f"sknnx:{name}" for module, names in PATHS.items() for name in names
}


def install() -> None:
    """Call this once every class has its tag."""
    versioning.MIGRATIONS[1] = _migrate
    members = {path: versioning.CLASSES[tag] for path, tag in TAGS.items()}
    for function in (versioning.blank, versioning.check_version):
        members[f"sknnx._core.lasting:{function.__name__}"] = function
    for path, member in members.items():
        module, name = path.split(":")
        try:
            import_module(module)
        except ModuleNotFoundError:
            sys.modules[module] = ModuleType(module)
        setattr(sys.modules[module], name, member)


def _migrate(kind: type, state: State) -> None:
    for record in versioning.records_in(state):
        edit = _FIELDS.get(versioning.TAGS[type(record)], {})
        edit(vars(record)) if callable(edit) else rename(vars(record), edit)
    for owner, add_parameters in learners.PARAMETERS.items():
        if issubclass(kind, owner):
            add_parameters(state)
    if not any(name.endswith("_") for name in state):
        return  # It was not fitted.
    if base := next((base for base in kind.__mro__ if base in _ESTIMATORS), None):
        _ESTIMATORS[base](state)
    elif issubclass(kind, NeighborsSearcher):
        core.pack_hooks(kind, state)
