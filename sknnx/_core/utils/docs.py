"""Docstring entries that are written once and used by many classes."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from textwrap import dedent, indent
from typing import TypeVar

T = TypeVar("T", bound=type)


@dataclass(frozen=True)
class DocstringFiller:
    """A class decorator that replaces each line that is only ``{name}`` with its entry."""

    entries: Mapping[str, str]

    def __call__(self, cls: T) -> T:
        if cls.__doc__:
            cls.__doc__ = re.sub(
                r"(?m)^( *)\{(\w+)\}$",
                lambda line: indent(dedent(self.entries[line[2]]).strip(), line[1]),
                cls.__doc__,
            )
        return cls
