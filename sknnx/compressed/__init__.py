"""Search on compressed rows: the codes of chapter 9, or the sketches of chapter 10."""

from ._searcher import CompressedSearcher

__all__ = ["CompressedSearcher"]
