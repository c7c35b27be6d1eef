"""Every name, parameter, default and import path of a release is still there."""

import inspect
from pathlib import Path
from pkgutil import resolve_name

import pytest
from api.listing import signature

LINES = [
    line
    for release in sorted(Path(__file__).parent.glob("release-*.txt"))
    for line in release.read_text().splitlines()
]


def released(parameters):
    exec(f"def f({parameters}: pass", scope := {})
    return list(inspect.signature(scope["f"]).parameters.values())


@pytest.mark.parametrize("line", LINES, ids=lambda line: line.partition("(")[0])
def test_what_was_released_is_kept(line):
    path, _, parameters = line.partition("(")
    member = resolve_name(path)
    if not parameters:
        return
    before, now = released(parameters), signature(member).parameters
    assert [now.get(parameter.name) for parameter in before] == before
    by_position = [p for p in before if p.kind < p.VAR_POSITIONAL]
    assert list(now.values())[: len(by_position)] == by_position
    assert all(p in before or p.default is not p.empty for p in now.values())
