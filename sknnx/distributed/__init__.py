"""Search over rows that are split between the workers of a Dask cluster."""

from ._searcher import ShardedSearcher

__all__ = ["ShardedSearcher"]
