"""Format 1 of `InvertedIndexSearcher`."""

from .tables import Estimators, Records

RECORDS: Records = {
    "sknnx.sparse._tiles:TiledLists": ("block_max_lists", {}),
}

ESTIMATORS: Estimators = {}
