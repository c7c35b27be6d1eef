"""Format 1 of the graphs."""

from .tables import Estimators, Records

RECORDS: Records = {
    "sknnx.graphs._delaunay:Atlas": ("delaunay_graph", {}),
    "sknnx.graphs._grid:Grid": ("uniform_quantizer", {}),
    "sknnx.graphs._network:Network": ("graph", {"lattice": "uint8_rows"}),
    "sknnx.graphs._nodes:Nodes": ("nodes", {}),
}

ESTIMATORS: Estimators = {}
