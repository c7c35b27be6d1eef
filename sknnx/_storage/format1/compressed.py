"""Format 1 of `CompressedSearcher`."""

from ...compressed import CompressedSearcher
from ...compressed._index import CompressedIndex
from .core import edit_lists
from .tables import Estimators, Records, State, pack


def _quantized_lists(state: State) -> None:
    state.pop("n_candidates", None)
    edit_lists(state, coder="encoder", blocks="packed", misfits="outliers")


def _compressed(state: State) -> None:
    pack(state, CompressedIndex, encoder=state.pop("encoder_"), codes=state.pop("_codes"))


RECORDS: Records = {
    "sknnx.compressed._blocks:Blocks": ("packed_codes", {}),
    "sknnx.compressed._coder:Coder": ("residual_encoder", {"frame": "normalizer"}),
    "sknnx.compressed._encoded:EncodedRows": ("encoded_rows", {}),
    "sknnx.compressed._lists:QuantizedLists": ("quantized_lists", _quantized_lists),
    "sknnx.compressed._misfits:Misfits": (
        "outlier_tracker",
        {"strays": "rows", "bar": "threshold"},
    ),
    "sknnx.compressed._tables:Tables": ("lookup_tables", {}),
}

ESTIMATORS: Estimators = {CompressedSearcher: _compressed}
