"""Format 1 of hashing, and of the voting that forests share with it."""

from functools import partial
from typing import Any

from ...base._voting import VotingIndex
from ...hashing import LSHSearcher, PointLocator
from ...hashing._lsh import LSHIndex
from ...hashing._projections import _ProjectingFamily
from .tables import Estimators, Records, State, pack, rename

RECORDS: Records = {"sknnx.hashing._tables:Tables": ("hash_tables", {})}


def pack_voting(state: State, kind: type[VotingIndex], **fields: Any) -> None:
    pack(
        state,
        kind,
        sq4_filter=state.pop("_screen"),
        candidate_share=state.pop("candidate_share_"),
        bucket_size=state.pop("_bucket_size"),
        **fields,
    )


def _lsh(state: State) -> None:
    del state["n_hashes_"]  # It now follows from the family.
    pack_voting(
        state,
        LSHIndex,
        family=state.pop("family_"),
        reduction=state.pop("_reduction"),
        tables=state.pop("_tables"),
        largest_value=state.pop("_largest_value"),
        largest_norm=state.pop("_longest"),
        crowding=state.pop("_built_crowding"),
    )


ESTIMATORS: Estimators = {
    LSHSearcher: _lsh,
    PointLocator: partial(rename, names={"_reach": "_max_distance"}),
    _ProjectingFamily: partial(rename, names={"_frame": "_normalizer"}),
}
