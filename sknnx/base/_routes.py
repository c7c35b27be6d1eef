"""Search under a filter for each query: every query takes its cheapest route.

The first is to over-fetch: to ask the index for as many neighbours as usually hold k that
pass, and for more if they do not. Queries share those searches whatever their filters. The
second is an exact scan of just the allowed rows, which queries with the same rows share.
The route follows from a query's own filter, so its answer never depends on its batch.
"""

import numpy as np

from .._core.distances.computer import make_computer
from .._core.ranking.rerank import measure_listed
from .._core.ranking.row_filter import first_passing
from .._core.utils.arrays import Matrix, Neighbors, empty_neighbors
from .._core.utils.threads import Workers
from ._dynamic import DynamicIndex
from ._filtering import BUDGET, WIDENING, n_to_fetch
from ._filters import Selection
from ._index import Index, SearchParams

_BATCH_ENTRIES = 2**22
_N_SAMPLES = 512  # The rows on which the fraction that a filter allows is estimated.
_NEARLY_ALL = 0.97
_FEW_QUERIES = 16  # Encoding some rows for a scan does not pay for so few.


def search_selected(
    dynamic: DynamicIndex,
    Q: Matrix,
    k: int,
    params: SearchParams,
    workers: Workers,
    selection: Selection,
) -> Neighbors:
    """The k nearest rows that pass, or as many as there are and then (inf, -1)."""
    found = np.full((Q.shape[0], k), np.inf), np.full((Q.shape[0], k), -1, np.int64)
    if not dynamic.id_map.n_live:
        return found
    if (mask := _common_mask(dynamic, selection, k)) is not None:
        return _under_one_mask(dynamic, Q, k, params, workers, selection, mask)
    progress, workers = workers.stage("searching", Q.shape[0]).progress, workers.quiet
    if dynamic.index.n_rows < dynamic.id_map.n_indexed:  # The rows are on other machines.
        _send_masks(dynamic, Q, params, workers, selection, found)
    elif len(short := _over_fetch(dynamic, Q, params, workers, selection, found)):
        _scan(dynamic, Q, short, params, workers, selection, found)
    if progress:
        progress.advance(Q.shape[0])
    return found


def _common_mask(dynamic: DynamicIndex, selection: Selection, k: int) -> np.ndarray | None:
    """The one mask of all queries, if they have one: an index tests it as it searches."""
    allowed, n_excluded = selection.allowed, selection.n_excluded
    if allowed is None or allowed._is_per_query or not selection.excludes_only_own:
        return None
    mask = selection.mask(0)
    n_allowed = np.count_nonzero(dynamic.id_map.passing(mask))
    return mask if n_allowed >= k + n_excluded.max() else None


def _under_one_mask(
    dynamic: DynamicIndex,
    Q: Matrix,
    k: int,
    params: SearchParams,
    workers: Workers,
    selection: Selection,
    mask: np.ndarray,
) -> Neighbors:
    def search(queries: np.ndarray, size: int, mask: np.ndarray | None) -> Neighbors:
        asked = Q if len(queries) == Q.shape[0] else Q[queries]
        nearest = dynamic.search(asked, size, params, workers, mask)
        return first_passing(nearest, selection.passes(queries, nearest[1]), k)

    queries, size = np.arange(Q.shape[0]), k + int(selection.n_excluded.max())
    n_plain = n_without_mask(mask, size)
    if not 0 < n_plain <= dynamic.id_map.n_live:
        return search(queries, size, mask)
    found = search(queries, n_plain, None)
    if len(short := queries[found[1][:, -1] < 0]):
        workers = workers.quiet
        found[0][short], found[1][short] = search(short, size, mask)
    return found


def n_without_mask(mask: np.ndarray, k: int) -> int:
    """How many to fetch without a mask that allows nearly all; 0 for any other mask."""
    return k + 2 + k // 8 if np.count_nonzero(mask) >= _NEARLY_ALL * len(mask) else 0


def _over_fetch(
    dynamic: DynamicIndex,
    Q: Matrix,
    params: SearchParams,
    workers: Workers,
    selection: Selection,
    found: Neighbors,
) -> np.ndarray:
    """Write the answers of the queries for which it pays, and return the others."""
    index, n, k = dynamic.index, dynamic.id_map.n_live, found[0].shape[1]
    fractions = _fractions(dynamic, selection)
    is_shared = selection.allowed is None or selection.allowed._is_shared
    row_cost = index.scan_cost(1) if is_shared else _measuring_cost(index)
    budgets = BUDGET * row_cost * n * fractions
    wanted = n_to_fetch(k, fractions.clip(1 / n)) + np.minimum(selection.n_excluded, k)
    is_free = wanted <= 2 * k + 16  # About the cost of no filter, so always worth a try.
    pending, short = np.arange(Q.shape[0]), []
    while len(pending):
        # A few sizes serve all, so that many queries share each search.
        sizes = np.ceil(k * 1.5 ** np.ceil(np.log(wanted[pending] / k) / np.log(1.5)))
        sizes, again = np.where(is_free[pending], wanted[pending], sizes), []
        for size in np.unique(sizes).astype(int).tolist():
            queries = pending[sizes == size]
            if size < n:
                budgets[queries] -= index.cost(size, index.tuned(size, params))
            is_worth = (size < n) & (is_free[queries] | (budgets[queries] >= 0))
            short.append(queries[~is_worth])
            for part in _batches(queries[is_worth], size):
                nearest = dynamic.search(Q[part], size, params, workers)
                passes = selection.passes(part, nearest[1])
                found[0][part], found[1][part] = first_passing(nearest, passes, k)
                again.append(part[found[1][part, -1] < 0])
        pending = np.concatenate([pending[:0], *again])
        is_free[pending] = False
        widened = wanted[pending] + selection.n_excluded[pending]
        wanted[pending] = np.maximum(widened, WIDENING * wanted[pending])
    return np.concatenate(short)


def _fractions(dynamic: DynamicIndex, selection: Selection) -> np.ndarray:
    """Of the live rows, about what fraction each query's filter allows."""
    fractions = np.ones(len(selection.n_excluded))
    if selection.allowed is not None:
        live = dynamic.id_map.live_ids()
        # Multiples of the golden ratio spread evenly, and follow no period of the rows.
        places = np.arange(_N_SAMPLES) * 0.6180339887498949 % 1 * len(live)
        sample = live if len(live) <= _N_SAMPLES else live[places.astype(int)]
        for part in _batches(np.arange(len(fractions)), _N_SAMPLES):
            fractions[part] = selection.allowed._passes(part, sample[None]).mean(axis=1)
    return fractions


def _scan(
    dynamic: DynamicIndex,
    Q: Matrix,
    queries: np.ndarray,
    params: SearchParams,
    workers: Workers,
    selection: Selection,
    found: Neighbors,
) -> None:
    index, id_map, k = dynamic.index, dynamic.id_map, found[0].shape[1]
    can_list = id_map.is_compact and index.keeps_rows and index.metric.is_compiled
    listed: list[tuple[int, np.ndarray]] = []
    for group in selection.groups(queries):
        if can_list and selection.allowed is not None and len(group) <= _FEW_QUERIES:
            ids = selection.allowed._ids(group[0], selection.n_ids)
            if 8 * len(ids) <= index.n_rows:
                listed += [(query, ids) for query in group.tolist()]
                if len(listed) * index.n_rows > 64 * _BATCH_ENTRIES:
                    _measure(dynamic, Q, listed, workers, selection, found)
                continue
        mask = selection.mask(group[0])
        n_allowed = int(np.count_nonzero(id_map.passing(mask)))
        # Queries that exclude far more rows than the others must not slow those down.
        classes = np.frexp(selection.n_excluded[group] // (k + 16))[1]
        for alike in (group[classes == each] for each in np.unique(classes)):
            size = min(k + int(selection.n_excluded[alike].max()), n_allowed)
            for part in _batches(alike, size) if size else ():
                nearest = dynamic.search(Q[part], size, params, workers, mask, exact=True)
                kept = first_passing(nearest, selection.passes(part, nearest[1]), k)
                found[0][part, :size], found[1][part, :size] = kept
    _measure(dynamic, Q, listed, workers, selection, found)


def _measure(
    dynamic: DynamicIndex,
    Q: Matrix,
    listed: list[tuple[int, np.ndarray]],
    workers: Workers,
    selection: Selection,
    found: Neighbors,
) -> None:
    """Measure the ids that are listed for each of some queries, and clear the list."""
    index, id_map, k = dynamic.index, dynamic.id_map, found[0].shape[1]
    width = max((len(ids) for _, ids in listed), default=0)

    def solve(part: slice) -> None:
        queries = np.array([query for query, _ in listed[part]])
        ids = np.full((len(queries), width), -1, np.int64)
        for row, (_, own) in zip(ids, listed[part], strict=True):
            row[: len(own)] = own
        passes, rows = selection.passes(queries, ids), ids
        if id_map.ids is not None:
            rows = id_map.ids[:-1].searchsorted(ids)
            passes &= id_map.ids[rows] == ids
        distances, nearest = empty_neighbors(len(queries), k)
        computer = make_computer(index.metric, index.X, Q[queries])
        measure_listed(computer, np.where(passes, rows, -1), distances, nearest)
        found[0][queries] = distances
        found[1][queries] = np.where(nearest < 0, -1, id_map.ids_of(nearest))

    if width:
        cost = width * _measuring_cost(index)
        workers.map(solve, len(listed), cost, most=_BATCH_ENTRIES // 8 // width + 1)
    listed.clear()


def _send_masks(
    dynamic: DynamicIndex,
    Q: Matrix,
    params: SearchParams,
    workers: Workers,
    selection: Selection,
    found: Neighbors,
) -> None:
    """Masks travel with a batch of queries: a round trip for each filter would be slow."""
    every_id, k = np.arange(selection.n_ids), found[0].shape[1]
    for part in _batches(np.arange(Q.shape[0]), selection.n_ids):
        masks = selection.passes(
            part, np.broadcast_to(every_id, (len(part), len(every_id)))
        )
        found[0][part], found[1][part] = dynamic.search(Q[part], k, params, workers, masks)


def _measuring_cost(index: Index) -> float:
    """Rough nanoseconds to fetch a scattered row and measure it."""
    return max(50 + index.X.size / max(index.X.shape[0], 1) / 3, index.scan_cost(1))


def _batches(queries: np.ndarray, size: int) -> list[np.ndarray]:
    step = _BATCH_ENTRIES // size + 1
    return [queries[first : first + step] for first in range(0, len(queries), step)]
