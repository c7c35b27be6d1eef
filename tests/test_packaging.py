"""What an install holds, and what importing it loads."""

import ast
import inspect
import subprocess
import sys
from importlib import import_module
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path

import pytest

import sknnx

PACKAGE = Path(sknnx.__file__).parent
SOURCES = Path(__file__).parents[1] / "sknnx"
COMPILED = sorted(
    path.relative_to(SOURCES).with_suffix("") for path in SOURCES.rglob("*.pyx")
)


def test_the_package_is_marked_as_typed():
    assert (PACKAGE / "py.typed").exists()


@pytest.mark.parametrize("path", COMPILED, ids=str)
def test_a_compiled_module_has_a_stub_that_matches_it(path):
    module = import_module(".".join(["sknnx", *path.parts]))
    assert module.__file__.endswith(tuple(EXTENSION_SUFFIXES))
    stub = ast.parse((PACKAGE / path).with_suffix(".pyi").read_text(encoding="utf-8"))
    # A private class is a protocol, for an argument whose own class imports this module.
    declared = {n.name: n for n in stub.body if getattr(n, "name", "_")[0] != "_"}
    for name, function in inspect.getmembers(module, inspect.isroutine):
        assert name in declared or name[0] == "_" or function.__module__ != module.__name__
    for name, node in declared.items():
        assert_matches(node, getattr(module, name))


def assert_matches(node, member):
    if isinstance(node, ast.ClassDef):
        for method in node.body:
            if isinstance(method, ast.FunctionDef) and method.name[0] != "_":
                assert_matches(method, getattr(member, method.name))
    elif inspect.isroutine(member) and not hasattr(member, "__signatures__"):  # Not fused.
        arguments = [*node.args.posonlyargs, *node.args.args, *node.args.kwonlyargs]
        assert [item.arg for item in arguments] == list(
            inspect.signature(member).parameters
        )


def test_importing_loads_no_extra():
    program = "import sys, sknnx; print(*sys.modules)"
    loaded = subprocess.check_output(
        [sys.executable, "-c", program], cwd=PACKAGE.parent, text=True
    )
    assert not {"dask", "distributed", "h5py", "matplotlib"} & set(loaded.split())
