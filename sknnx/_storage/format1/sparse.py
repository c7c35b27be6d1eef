"""Format 1 of `InvertedIndexSearcher`."""

from ...base._recall_curve import RecallCurve
from ...sparse._inverted import EXACT, InvertedIndex, InvertedIndexSearcher
from .tables import Estimators, Records, State, pack

RECORDS: Records = {
    "sknnx.sparse._tiles:TiledLists": (
        "block_max_lists",
        {
            "tile": "block_size",
            "slots": "docs",
            "cuts": "skips",
            "reaches": "max_norms",
            "shares": "norm_codes",
        },
    )
}


def _inverted(state: State) -> None:
    if state.pop("_stays_exact"):
        state["_curve"] = RecallCurve.certain(EXACT)
    pack(state, InvertedIndex, lists=state.pop("_lists"))


ESTIMATORS: Estimators = {InvertedIndexSearcher: _inverted}
