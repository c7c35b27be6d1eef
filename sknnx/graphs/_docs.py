"""The parts of their docstrings that the approximate graph searchers share."""

from __future__ import annotations

from textwrap import dedent, indent

from ..base._docs import T, fill_docstring

_ENTRIES = {
    "beam_width": """
        beam_width : int or "auto", default="auto"
            A walk ends when it has followed the links of this many of its best nodes.
            "auto" is the least that meets ``target_recall``. A beam as wide as the
            graph is exact. It can be changed after `fit`.""",
    "fitted_graph": """
        beam_width_ : int
            The beam of a query for ``n_neighbors``.
        graph_ : CSR matrix of shape (n_samples_fit_, n_samples_fit_)
            The links that the beam follows. Copies of a row hang from it in a chain.
        code_bits_ : int
            The bits a feature of the codes that the walk runs on: 4 or 8. It is 0 if
            codes could not tell neighbours apart, so that it runs on the rows.""",
}


def fill_graph_docstring(cls: T) -> T:
    """Fill in these entries, and then those of all searchers."""
    if cls.__doc__:
        margin = cls.__doc__.partition("Parameters\n")[0].rpartition("\n")[2]
        for name, entry in _ENTRIES.items():
            text = indent(dedent(entry).strip(), margin).lstrip()
            cls.__doc__ = cls.__doc__.replace(f"{{{name}}}", text)
    return fill_docstring(cls)
