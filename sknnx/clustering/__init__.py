"""Search by clustering (chapter 7)."""

from ._ivf import IVFSearcher

__all__ = ["IVFSearcher"]
