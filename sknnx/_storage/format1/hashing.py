"""Format 1 of hashing."""

from .tables import Estimators, Records

RECORDS: Records = {
    "sknnx.hashing._tables:Tables": ("hash_tables", {}),
}

ESTIMATORS: Estimators = {}
