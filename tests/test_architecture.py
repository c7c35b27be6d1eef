"""The rules of doc/architecture.md that a program can check."""

import re
from dataclasses import is_dataclass
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest
from searchers import each

import sknnx
from sknnx._core.versioning import TAGS
from sknnx.base._index import Index
from sknnx.distributed import ShardedSearcher

ROOT = Path(__file__).parents[1]
SOURCES = [
    path
    for path in (ROOT / "sknnx").rglob("*")
    if path.suffix in (".py", ".pyx", ".pxd", ".pyi")
]
SEARCHERS = [ShardedSearcher] + [
    kind
    for kind in vars(sknnx).values()
    if isinstance(kind, type) and issubclass(kind, sknnx.NeighborsSearcher)
]


def module_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


MODULES = set(map(module_of, SOURCES))


def imported_by(path):
    package = ".".join(path.relative_to(ROOT).parent.parts)
    statement = r"(?m)^\s*from (\.[\w.]*|sknnx[\w.]*) c?import (\([^)]*\)|.*)"
    for source, names in re.findall(statement, path.read_text(encoding="utf-8")):
        source = resolve_name(source, package)
        for name in re.findall(r"\w+", re.sub(r" as \w+", "", names)):
            yield f"{source}.{name}" if f"{source}.{name}" in MODULES else source


def test_no_import_goes_in_a_circle():
    graph = {module: set() for module in MODULES}
    for path in SOURCES:
        graph[module_of(path)] |= set(imported_by(path)) - {module_of(path)}
    assert "sknnx.base._index" in graph["sknnx.exact._brute"]
    TopologicalSorter(graph).prepare()


@pytest.mark.parametrize("kind", SEARCHERS)
def test_a_searcher_has_a_short_chain_of_classes(kind):
    assert sum(base.__module__.startswith("sknnx.") for base in kind.__mro__) <= 5


@each()
def test_a_searcher_holds_an_index_and_no_other_state(entry):
    searcher = entry().fit(entry.data(n=60)[0])
    assert isinstance(searcher._held_index, Index)
    assert is_dataclass(searcher._held_index)
    assert type(searcher._held_index) in TAGS
    private = {name for name in vars(searcher) if name[0] == "_"}
    assert private <= {"_dynamic", "_seed", "_n_features_out"}
