"""Print what the package and some of its extras require, for ``pip install -r``."""

import argparse
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path

PYPROJECT = Path(__file__).parents[1] / "pyproject.toml"
PROJECT = tomllib.loads(PYPROJECT.read_text(encoding="utf-8"))["project"]


def required_by(extras: list[str]) -> Iterator[str]:
    """Extras that name other extras are written out, so pip never looks for sknnx."""
    for extra in extras:
        for requirement in PROJECT["optional-dependencies"][extra]:
            if own := re.fullmatch(r"sknnx\[(.*)\]", requirement):
                yield from required_by(own[1].split(","))
            else:
                yield requirement


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--oldest", action="store_true", help="pin each lower bound")
    parser.add_argument("extras", nargs="*")
    arguments = parser.parse_args()
    for requirement in [*PROJECT["dependencies"], *required_by(arguments.extras)]:
        print(requirement.replace(">=", "==") if arguments.oldest else requirement)
