"""Quantizers, chapter 9: transformers from vectors to short codes and back."""

from ._additive import AdditiveQuantizer, ResidualQuantizer
from ._product import OptimizedProductQuantizer, ProductQuantizer, VectorQuantizer
from ._rabit import RaBitQuantizer
from ._scalar import ScalarQuantizer
from ._score_aware import ScoreAwareQuantizer

__all__ = [
    "AdditiveQuantizer",
    "OptimizedProductQuantizer",
    "ProductQuantizer",
    "RaBitQuantizer",
    "ResidualQuantizer",
    "ScalarQuantizer",
    "ScoreAwareQuantizer",
    "VectorQuantizer",
]
