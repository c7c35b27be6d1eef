"""Format 1 of the quantizers."""

from ...quantization._base import Quantizer
from .tables import Estimators, Records, rename

RECORDS: Records = {
    "sknnx.quantization._codebooks:Basis": ("basis", {}),
    "sknnx.quantization._codebooks:Codebooks": ("codebooks", {}),
}

ESTIMATORS: Estimators = {Quantizer: lambda state: rename(state, {"_frame": "_normalizer"})}
