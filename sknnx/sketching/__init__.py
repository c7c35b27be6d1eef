"""Sketches: short, data-oblivious summaries of rows that keep their inner products."""

from ._asymmetric import AsymmetricSketch
from ._jl import JLSketch
from ._overestimation import OverestimationModel
from ._threshold import ThresholdSamplingSketch

__all__ = ["AsymmetricSketch", "JLSketch", "OverestimationModel", "ThresholdSamplingSketch"]
