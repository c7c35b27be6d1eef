"""The searcher that chooses a searcher."""

from ._searcher import AutoSearcher

__all__ = ["AutoSearcher"]
