"""Format 1 of `CompressedSearcher`."""

from .tables import Estimators, Records

RECORDS: Records = {
    "sknnx.compressed._blocks:Blocks": ("packed_codes", {}),
    "sknnx.compressed._coder:Coder": ("residual_encoder", {"frame": "normalizer"}),
    "sknnx.compressed._encoded:EncodedRows": ("encoded_rows", {}),
    "sknnx.compressed._lists:QuantizedLists": ("quantized_lists", {}),
    "sknnx.compressed._misfits:Misfits": ("outlier_tracker", {}),
    "sknnx.compressed._tables:Tables": ("lookup_tables", {}),
}

ESTIMATORS: Estimators = {}
