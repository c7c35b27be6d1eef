"""The parts of their docstrings that the approximate graph searchers share."""

from .._core.utils.docs import DocstringFiller
from ..base._docs import fill_docstring

_ENTRIES = {
    "beam_width": """
        beam_width : float or "auto", default="auto"
            A typical walk ends when it has followed the links of this many of its best
            nodes; an easy query takes down to half as many, and a hard one up to four
            times. "auto" is the least that meets ``target_recall``. A beam as wide as
            the graph is exact. It can be changed after `fit`.""",
    "fitted_graph": """
        beam_width_ : int or float
            The beam of a query for ``n_neighbors``.
        graph_ : CSR matrix of shape (n_samples_fit_, n_samples_fit_)
            The links that the beam follows, between the live rows. Copies of a row hang
            from it in a chain.
        code_bits_ : int
            The bits a feature of the codes that the walk runs on: 4 or 8. It is 0 if
            codes could not tell neighbours apart, so that it runs on the rows.""",
}

fill_graph_docstring = DocstringFiller({**fill_docstring.entries, **_ENTRIES})
