"""Format 1 of `IVFSearcher`."""

from .tables import Estimators, Records

RECORDS: Records = {
    "sknnx.clustering._fines:Fines": ("refine_codes", {"lattice": "uint8_rows"}),
    "sknnx.clustering._grid:GridRouter": ("pca_coarse_quantizer", {}),
    "sknnx.clustering._head_lists:HeadLists": ("pca_lists", {"frame": "normalizer"}),
    "sknnx.clustering._multi_index:MultiIndex": ("multi_index", {}),
    "sknnx.clustering._partition:Filer": ("list_assigner", {"subspace": "pca"}),
    "sknnx.clustering._routing:Bars": ("probe_thresholds", {}),
    "sknnx.clustering._routing:Router": ("coarse_quantizer", {}),
    "sknnx.clustering._routing:Routing": ("probe_selector", {"subspace": "pca"}),
    "sknnx.clustering._sparse_lists:SketchFrame": ("sketch_normalizer", {}),
    "sknnx.clustering._sparse_lists:SparseLists": ("sparse_lists", {"frame": "normalizer"}),
    "sknnx.clustering._windows:Windows": ("rerank_margin", {}),
}

ESTIMATORS: Estimators = {}
