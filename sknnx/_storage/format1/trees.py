"""Format 1 of the trees and forests."""

from .tables import Estimators, Records

RECORDS: Records = {
    "sknnx.trees._grove:Grove": ("forest", {}),
    "sknnx.trees._grove:Plan": ("tree_shape", {}),
    "sknnx.trees._layout:Tree": ("tree", {}),
    "sknnx.trees._space:Space": ("metric_space", {}),
}

ESTIMATORS: Estimators = {}
