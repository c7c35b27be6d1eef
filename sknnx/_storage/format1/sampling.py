"""Format 1 of the sampling searchers."""

from ...sampling._bounded_me import BoundedMEIndex, BoundedMESearcher
from ...sampling._wedge import WedgeIndex, WedgeSamplingSearcher
from .tables import Estimators, Records, State, pack

RECORDS: Records = {"sknnx.sampling._tables:AliasTables": ("alias_tables", {})}


def _wedge(state: State) -> None:
    del state["_draws_per_row"]  # It follows from the rows.
    n_candidates = state.pop("_fixed_candidates")
    pack(state, WedgeIndex, tables=state.pop("_tables"), n_candidates=n_candidates)


def _bounded_me(state: State) -> None:
    fields = {name: state.pop(f"_{name}") for name in ("order", "rows", "delta")}
    pack(state, BoundedMEIndex, normalizer=state.pop("_frame"), **fields)


ESTIMATORS: Estimators = {WedgeSamplingSearcher: _wedge, BoundedMESearcher: _bounded_me}
