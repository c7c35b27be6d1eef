"""Locality-sensitive hashing (chapter 5): hash families, and the indexes made of them."""

from ._lsh import LSHSearcher
from ._point_location import PointLocator, RadiusLadder, plan_tables
from ._projections import CrossPolytopeHash, HyperplaneHash, PStableHash
from ._sets import BitSamplingHash, MinHash

__all__ = [
    "BitSamplingHash",
    "CrossPolytopeHash",
    "HyperplaneHash",
    "LSHSearcher",
    "MinHash",
    "PStableHash",
    "PointLocator",
    "RadiusLadder",
    "plan_tables",
]
