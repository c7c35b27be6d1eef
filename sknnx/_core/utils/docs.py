"""Docstring entries that are written once and used by many classes and functions."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from textwrap import dedent, indent
from typing import Any, TypeVar

T = TypeVar("T", bound=Callable[..., Any])


@dataclass(frozen=True)
class DocstringFiller:
    """A decorator that replaces each line that is only ``{name}`` with its entry."""

    entries: Mapping[str, str]

    def __call__(self, documented: T) -> T:
        if documented.__doc__:
            documented.__doc__ = re.sub(
                r"(?m)^( *)\{(\w+)\}$",
                lambda line: indent(dedent(self.entries[line[2]]).strip(), line[1]),
                documented.__doc__,
            )
        return documented
