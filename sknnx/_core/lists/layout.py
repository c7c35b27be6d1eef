"""Which slot each row has in an inverted file.

Each list owns whole blocks of slots, and holds its rows in ascending order. A slot that
pads a list has the id -1.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .counting_sort import count_labels, fill_slots


class ListLayout(NamedTuple):
    starts: np.ndarray
    sizes: np.ndarray
    ids: np.ndarray


def file_rows(labels: np.ndarray, n_lists: int, block: int) -> ListLayout:
    """Give row i a slot in each of the lists ``labels[i]``."""
    labels = labels.astype(np.int32, order="C", copy=False)
    sizes = count_labels(labels, n_lists)
    spans = -(-sizes // block) * block
    starts = spans.cumsum() - spans
    return ListLayout(starts, sizes, fill_slots(labels, starts, spans.sum()))


def lists_of(ids: np.ndarray, starts: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The lists that hold each of the rows, along a new last axis."""
    is_wanted = np.zeros(max(ids.max(), 0) + 2, bool)  # The last is for padding.
    is_wanted[rows] = True
    parts = np.array_split(ids, len(ids) // 2**16 + 1)
    slots = np.flatnonzero(np.concatenate([is_wanted[part] for part in parts]))
    slots = slots[np.argsort(ids[slots], kind="stable")]
    lists = np.searchsorted(starts, slots, side="right").astype(np.int32) - 1
    wanted = np.flatnonzero(is_wanted)
    return lists.reshape(len(wanted), -1)[np.searchsorted(wanted, rows)]


def refile(
    ids: np.ndarray, starts: np.ndarray, kept: np.ndarray, labels: np.ndarray, block: int
) -> tuple[ListLayout, np.ndarray]:
    """Close up the kept rows, and file new ones behind them in the lists ``labels``.

    Also returns the old slot of each new one: -1 for padding and for a new row.
    """
    old_slots = np.flatnonzero(np.append(kept, False)[ids])
    old_lists = np.searchsorted(starts, old_slots, side="right") - 1
    entries = np.r_[old_lists, labels.ravel()][:, None]
    new_starts, sizes, sources = file_rows(entries, len(starts), block)
    new_rows = np.count_nonzero(kept) + np.arange(len(labels)).repeat(labels.shape[1])
    rows = np.r_[(kept.cumsum() - 1)[ids[old_slots]], new_rows, -1].astype(np.int32)
    origins = np.r_[old_slots, np.full(labels.size + 1, -1)]
    return ListLayout(new_starts, sizes, rows[sources]), origins[sources]
