"""Format 1 of `IVFSearcher`."""

from ...clustering import IVFSearcher
from ...clustering._index import IVFIndex
from .core import edit_lists
from .tables import Estimators, Records, State, pack


def _pca_lists(state: State) -> None:
    state.pop("window", None)
    edit_lists(state, heads="pca", fines="refine_codes", windows="rerank_margin")


def _ivf(state: State) -> None:
    del state["n_clusters_"], state["router_"]
    pack(
        state,
        IVFIndex,
        lists=state.pop("_lists"),
        selector=state.pop("_routing"),
        assigner=state.pop("_filer"),
        n_assignments=state.pop("n_assignments_"),
        imbalance=state.pop("_imbalance"),
        quantizer=state.pop("quantizer_"),
    )


RECORDS: Records = {
    "sknnx.clustering._fines:Fines": ("refine_codes", {"lattice": "uint8_rows"}),
    "sknnx.clustering._grid:GridRouter": ("pca_coarse_quantizer", {}),
    "sknnx.clustering._head_lists:HeadLists": ("pca_lists", _pca_lists),
    "sknnx.clustering._multi_index:MultiIndex": ("multi_index", {}),
    "sknnx.clustering._partition:Filer": ("list_assigner", {"subspace": "pca"}),
    "sknnx.clustering._routing:Bars": ("probe_thresholds", {"bars": "values"}),
    "sknnx.clustering._routing:Router": ("coarse_quantizer", {}),
    "sknnx.clustering._routing:Routing": (
        "probe_selector",
        {"subspace": "pca", "router": "quantizer", "bars": "thresholds"},
    ),
    "sknnx.clustering._sparse_lists:SketchFrame": ("sketch_normalizer", {}),
    "sknnx.clustering._sparse_lists:SparseLists": ("sparse_lists", edit_lists),
    "sknnx.clustering._windows:Windows": (
        "rerank_margin",
        {"margin": "rounding", "crowd": "n_inside"},
    ),
}

ESTIMATORS: Estimators = {IVFSearcher: _ivf}
