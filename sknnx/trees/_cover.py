"""The cover tree: nested nets whose spacing halves from level to level."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._core.utils.arrays import Matrix, row_norms, stable_order
from .._core.utils.param_checks import check_count, keep_parameters
from .._core.utils.threads import Workers
from ..base._docs import fill_docstring
from ._bounds import CoverSearch
from ._cover_updates import LINK, insert_rows, remove_rows
from ._exact import _TreeSearcher
from ._metric_space import TRUE_METRICS, MetricSpace
from ._tree import Tree


@fill_docstring
class CoverTreeSearcher(_TreeSearcher):
    """Exact search under any true metric, in a tree that grows and shrinks by rows.

    Rows on level l are more than ``2 ** l`` apart, and each is within ``2 ** (l + 1)``
    of a parent on the level above. It takes the metrics of `VPTreeSearcher`.

    Parameters
    ----------
    {n_neighbors}
    leaf_size : int, default=32
        A search scans subtrees of up to this many rows. A dear metric is called least
        at 1.
    epsilon : float, default=0
        Each neighbour is at most ``1 + epsilon`` times as far as the true one of its
        rank. 0 is exact. It can be changed after `fit`; radius search ignores it.
    {metric}
    {output}
    {running}

    Attributes
    ----------
    levels_ : ndarray of shape (n_samples_fit_,)
        The highest level of each row: infinity for the root, and minus infinity for a
        copy of another row. Under a reduction they refer to the rows' images. It is NaN
        for a row outside the tree: one that has left it, or still waits in the buffer.
    parents_ : ndarray of shape (n_samples_fit_,)
        The row that covers each; -1 for the root and for rows outside the tree.
    {fitted}

    Examples
    --------
    >>> from sknnx.trees import CoverTreeSearcher
    >>> searcher = CoverTreeSearcher(1).fit([[0], [8]]).partial_fit([[7]])
    >>> searcher.parents_.tolist(), searcher.levels_.tolist()
    ([-1, 0, 1], [inf, 2.0, -1.0])
    """

    _metrics = TRUE_METRICS
    _walk = CoverSearch

    _link_bytes: np.ndarray  # Stored files take no records.

    def __init__(
        self,
        n_neighbors: int = 5,
        *,
        leaf_size: int = 32,
        epsilon: float = 0.0,
        metric: Any = "euclidean",
        p: float = 2,
        metric_params: dict[str, Any] | None = None,
        mode: str = "distance",
        radius: float = 1.0,
        n_jobs: int | None = -1,
        verbose: bool = False,
    ):
        keep_parameters(self, locals())

    @property
    def _links(self) -> np.ndarray:
        return self._link_bytes.view(LINK)

    @property
    def levels_(self) -> np.ndarray:
        check_is_fitted(self)
        with np.errstate(divide="ignore"):
            return self._by_index(np.log2(self._links["cover"]), np.nan)

    @property
    def parents_(self) -> np.ndarray:
        check_is_fitted(self)
        parents = self._links["parent"]
        return self._by_index(np.where(parents < 0, -1, self._id_map.name(parents)), -1)

    def _by_index(self, by_position: np.ndarray, missing: float) -> np.ndarray:
        values = np.full(self.n_samples_fit_, missing)
        values[self._id_map.name(np.arange(len(by_position)))] = by_position
        return values

    def _build(self, X: np.ndarray) -> None:
        self._grow(self._space(X), _loose_links(len(X)))

    def _update(self, kept: np.ndarray, new: Matrix) -> bool:
        space = self._tree.space
        if space.lifts and row_norms(new).max(initial=0) > space.largest_norm:
            return False  # A longer row than any before moves all the lifted images.
        links = _loose_links(len(self._X))
        remove_rows(self._links, np.where(kept, kept.cumsum(dtype=np.int32) - 1, -1), links)
        self._grow(space, links)
        return True

    def _grow(self, space: MetricSpace, links: np.ndarray) -> None:
        """Join the rows that have no parent into one tree, the highest first."""
        leaf_size, images = check_count("leaf_size", self.leaf_size), space.rows(self._X)
        loose = np.flatnonzero(links["parent"] < 0).astype(np.int32)
        loose = loose[np.argsort(-links["cover"][loose], kind="stable")]
        root, loose = loose[0], loose[1:]
        links["cover"][root], links["parent_gap"][root] = np.inf, 0
        one_thread = Workers(1, self.verbose).stage("inserting", len(loose))
        one_thread.map(
            lambda part: insert_rows(space, images, links, root, loose[part]),
            len(loose),
            cost=1e3 + len(links) if space.geometry.is_compiled else 1e6,
            least=1024,
        )
        self._link_bytes = links.view(np.uint8)
        self._tree = _lay_out(space, images, links, leaf_size)


def _loose_links(n: int) -> np.ndarray:
    links = np.zeros(n, LINK)
    links[["parent", "first_child", "next_sibling", "size"]] = (-1, -1, -1, 1)
    return links


def _lay_out(
    space: MetricSpace, images: np.ndarray, links: np.ndarray, leaf_size: int
) -> Tree:
    """Make the children of large subtrees nodes; all other rows join their ancestor."""
    parents, covers, n = links["parent"], links["cover"], len(links)
    is_node = (links["size"][parents] > leaf_size) & (covers > 0) & (parents >= 0)
    # Siblings are adjacent, and come after their parent, which is of a higher level.
    heads = np.flatnonzero(is_node)
    heads = heads[np.lexsort((parents[heads], -covers[parents[heads]]))]
    heads = np.r_[parents.argmin(), heads]
    is_node[heads[0]] = True
    owners = np.where(is_node, np.arange(n), parents)
    while not is_node[owners].all():
        owners = owners[owners]
    numbers = np.empty(n, np.int32)
    numbers[heads] = np.arange(len(heads))
    owners = numbers[owners]
    # A node's head takes its first slot, and its other rows ascend.
    rows = stable_order(2 * owners.astype(np.int64) + ~is_node, 2 * len(heads))
    nodes, sizes = np.zeros((len(heads), 5), np.int32), np.bincount(owners)
    nodes[:, 0], nodes[:, 1] = sizes.cumsum() - sizes, sizes.cumsum()
    inner, firsts, counts = np.unique(
        numbers[parents[heads[1:]]], return_index=True, return_counts=True
    )
    nodes[inner, 2], nodes[inner, 3] = 1 + firsts, 1 + firsts + counts
    radii, gaps = links["radius"][heads], links["parent_gap"][heads]
    regions = np.c_[radii, gaps - radii * (1 + 1e-9), gaps + radii]
    return Tree.assemble(space, nodes, rows.astype(np.int32), images, regions)
