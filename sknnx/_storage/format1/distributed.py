"""Format 1 of `ShardedSearcher`."""

from .tables import Estimators, Records

RECORDS: Records = {
    "sknnx.distributed._fleet:Fleet": ("shard_set", {}),
    "sknnx.distributed._recipes:Block": ("shard_block", {}),
    "sknnx.distributed._recipes:Recipe": ("lineage", {}),
    "sknnx.distributed._shard:Shard": ("shard", {}),
}

ESTIMATORS: Estimators = {}
