"""Format 1 of the sampling searchers."""

from .tables import Estimators, Records

RECORDS: Records = {
    "sknnx.sampling._tables:AliasTables": ("alias_tables", {}),
}

ESTIMATORS: Estimators = {}
