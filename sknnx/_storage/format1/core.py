"""Format 1 of the core, exact search, `AutoSearcher` and searchers with hooks."""

from dataclasses import replace
from typing import Any

from ..._core.lists.layout import ListLayout
from ...auto import AutoSearcher
from ...base._hooks import HookIndex
from ...exact._brute import BruteForceIndex, BruteSearcher
from .tables import Estimators, Records, State, pack, rename


def edit_lists(state: State, **names: str) -> None:
    """Pack the layout of any kind of inverted lists, and rename their fields."""
    rename(state, {"frame": "normalizer", **names})
    if "layout" not in state:
        state["layout"] = ListLayout(*map(state.pop, ("starts", "sizes", "ids")))


def _edit_metric(state: State) -> None:
    state.setdefault("packed", False)


RECORDS: Records = {
    "sknnx._core.embedding:Embedding": ("mips_transform", {"frame": "normalizer"}),
    "sknnx._core.exhaustive:Exhaustive": ("brute_force", {"index": "codes"}),
    "sknnx._core.frame:Frame": ("normalizer", {}),
    "sknnx._core.kmeans:Centroids": ("centroids", {}),
    "sknnx._core.lattice:Lattice": ("uint8_rows", {}),
    "sknnx._core.lists:CodeLists": ("sq_lists", edit_lists),
    "sknnx._core.metrics:Metric": ("metric", _edit_metric),
    "sknnx._core.postings:Entries": ("entries", {}),
    "sknnx._core.postings:Postings": ("postings", {}),
    "sknnx._core.screen:Screen": ("sq4_filter", {"frame": "normalizer"}),
    "sknnx._core.subspace:Subspace": ("pca_projection", {}),
    "sknnx.base._curve:RecallCurve": ("recall_curve", {"assured": "lower_bounds"}),
    "sknnx.base._ledger:Ledger": ("id_map", {"indexed": "ids"}),
}


def _brute(state: State) -> None:
    pack(state, BruteForceIndex, codes=state.pop("_rows").codes)


def _auto(state: State) -> None:
    """All but the typical queries were the chosen searcher's too."""
    chosen = state["searcher_"]
    chosen._dynamic = replace(chosen._dynamic, queries=state.pop("_queries"))
    del state["_X"], state["_metric"], state["_ledger"]


def pack_hooks(kind: type, state: State) -> None:
    greatest = None
    if hasattr(kind, "_effort_name"):
        searcher: Any = object.__new__(kind)
        vars(searcher).update(state)
        greatest = searcher._max_effort()
    pack(state, HookIndex, greatest_effort=greatest)


ESTIMATORS: Estimators = {BruteSearcher: _brute, AutoSearcher: _auto}
