"""Maximum inner product search by sampling rows or features."""

from ._bounded_me import BoundedMESearcher
from ._wedge import WedgeSamplingSearcher

__all__ = ["BoundedMESearcher", "WedgeSamplingSearcher"]
