"""Format 1 of `ShardedSearcher`."""

from ...distributed import ShardedSearcher
from ...distributed._index import EmptyIndex, ShardedIndex
from .tables import Estimators, Records, State, pack

RECORDS: Records = {
    "sknnx.distributed._fleet:Fleet": ("shard_set", {"recipes": "lineages"}),
    "sknnx.distributed._recipes:Block": ("shard_block", {}),
    "sknnx.distributed._recipes:Recipe": ("lineage", {"stored": "checkpoint"}),
    "sknnx.distributed._shard:Shard": ("shard", {"indices": "ids"}),
}


def _sharded(state: State) -> None:
    shards = state.pop("_fleet")
    state["_has_vectors"] = getattr(shards.template, "keep_vectors", True)
    pack(state, EmptyIndex)
    state["_dynamic"] = ShardedIndex(**vars(state["_dynamic"]), shards=shards)


ESTIMATORS: Estimators = {ShardedSearcher: _sharded}
