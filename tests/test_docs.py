"""Docstrings match signatures, and every example runs."""

import doctest
import inspect
import re
import runpy
from pathlib import Path

import pytest

import sknnx

ROOT = Path(__file__).parents[1]


def public_classes(module=sknnx):
    for name in module.__all__:
        member = getattr(module, name)
        if inspect.ismodule(member):
            yield from public_classes(member)
        elif inspect.isclass(member):
            yield member


@pytest.mark.parametrize("cls", dict.fromkeys(public_classes()))
def test_docstrings(cls):
    title = "Attributes" if issubclass(cls, tuple) else "Parameters"
    section = re.search(rf"{title}\n-+\n(.*?)(\n\w+\n---|\Z)", inspect.getdoc(cls), re.S)
    documented = re.findall(r"^(\w+) : ", section[1], re.M) if section else []
    assert documented == list(inspect.signature(cls).parameters)
    for test in doctest.DocTestFinder(recurse=False).find(cls, globs={}):
        assert not doctest.DocTestRunner().run(test).failed


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("doc/*.md"))], ids=lambda path: path.name
)
def test_pages_link_to_what_exists_and_their_code_runs(page):
    text = page.read_text(encoding="utf-8")
    for link in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / link).exists(), link
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.S)), {})


def test_quickstart(capsys):
    runpy.run_path(str(ROOT / "examples/quickstart.py"))
    figures = dict(re.findall(r"(accuracy|recall): ([\d.]+)\n", capsys.readouterr().out))
    assert float(figures["accuracy"]) > 0.95
    assert float(figures["recall"]) > 0.89
