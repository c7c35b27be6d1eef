"""Search over sparse rows by an inverted index."""

from ._inverted import InvertedIndexSearcher

__all__ = ["InvertedIndexSearcher"]
