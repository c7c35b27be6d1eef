"""Which rows each shard holds, and where to find them again if its worker is lost."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._core.versioning import stored
from ._shard import Shard

_LEAST_BLOCK = 1024  # Fewer new rows are not worth splitting between shards.


@stored("shard_block")
@dataclass(frozen=True)
class Block:
    """Rows with consecutive indices: ``source[start : start + size]``."""

    first: int
    size: int
    n_live: int
    source: Any = None  # None if the rows are in the recipe's stored shard.
    start: int = 0
    checksum: int | None = None

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + self.size)

    def read(self) -> Any:
        return self.source[self.start : self.start + self.size]


@stored("lineage")
@dataclass(frozen=True)
class Lineage:
    blocks: tuple[Block, ...] = ()
    stored: Shard | None = None  # As it came from a file or a pickle.

    @property
    def n_live(self) -> int:
        return sum(block.n_live for block in self.blocks)

    @property
    def is_all_stored(self) -> bool:
        """Whether the stored shard is still the whole truth."""
        return (
            self.stored is not None
            and self.stored.searcher._id_map.n_live == self.n_live
            and all(block.source is None for block in self.blocks)
        )

    def places(self, indices: np.ndarray) -> np.ndarray:
        """The block that holds each of some live indices, or -1."""
        borders = [(block.first, block.first + block.size) for block in self.blocks]
        place = np.searchsorted(np.ravel(borders), indices, side="right")
        return np.where(place % 2 == 1, place // 2, -1)

    def pack(self, mask: np.ndarray) -> dict[int, np.ndarray]:
        """This shard's part of a mask over all indices, as bits."""
        return {b.first: np.packbits(mask[..., b.span], axis=-1) for b in self.blocks}

    def without(self, indices: np.ndarray) -> Lineage:
        """Blocks that lose their last row are forgotten, with their sources."""
        counts = np.bincount(self.places(indices) + 1, minlength=len(self.blocks) + 1)[1:]
        blocks = tuple(
            replace(block, n_live=block.n_live - int(count))
            for block, count in zip(self.blocks, counts, strict=True)
            if block.n_live > count
        )
        is_needed = any(block.source is None for block in blocks)
        return Lineage(blocks, self.stored if is_needed else None)

    def confirmed(self, checksums: dict[int, int]) -> Lineage:
        blocks = (
            replace(block, checksum=checksums[block.first])
            if block.first in checksums
            else block
            for block in self.blocks
        )
        return replace(self, blocks=tuple(blocks))

    def frozen(self, shard: Shard) -> Lineage:
        """The recipe that needs nothing but the shard."""
        return Lineage(tuple(Block(b.first, b.size, b.n_live) for b in self.blocks), shard)


def deal(recipes: list[Lineage], X: Any, first: int) -> Iterator[tuple[int, Block]]:
    """Split new rows between the shards so as to level them, the smallest first."""
    sizes, n, start = [recipe.n_live for recipe in recipes], X.shape[0], 0
    order = sorted(range(len(sizes)), key=sizes.__getitem__)
    for rank, number in enumerate(order):
        rest = [sizes[other] for other in order[rank:]]
        levels = (np.cumsum(rest) + n - start) / np.arange(1, len(rest) + 1)
        share = max(int(np.ceil(levels.min())) - rest[0], _LEAST_BLOCK if first else 1)
        if size := min(share, n - start):
            yield number, Block(first + start, size, size, X, start)
            start += size
