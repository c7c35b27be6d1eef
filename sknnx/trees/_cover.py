"""The cover tree: nested nets whose spacing halves from level to level."""

from __future__ import annotations

from typing import Any, Self

import numpy as np

from .._core.params import atomic, keep_parameters
from .._core.threads import Workers
from .._core.vectors import stable_order
from ..base._docs import fill_docstring
from ._bounds import CoverWalk
from ._exact import _TreeSearcher
from ._insertion import LINK, insert_rows
from ._layout import Tree
from ._space import TRUE_METRICS, Space


@fill_docstring
class CoverTreeSearcher(_TreeSearcher):
    """Exact search under any true metric, in a tree that grows a row at a time.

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
        copy of an earlier row. Under a reduction they refer to the rows' images.
    parents_ : ndarray of shape (n_samples_fit_,)
        The row that covers each; -1 for the root.
    {fitted}

    Examples
    --------
    >>> from sknnx.trees import CoverTreeSearcher
    >>> searcher = CoverTreeSearcher(1).fit([[0], [8]]).partial_fit([[7]])
    >>> searcher.parents_.tolist(), searcher.levels_.tolist()
    ([-1, 0, 1], [inf, 2.0, -1.0])
    """

    _metrics = TRUE_METRICS
    _walk = CoverWalk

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
        self._check_queries(None)
        with np.errstate(divide="ignore"):
            return np.log2(self._links["cover"])

    @property
    def parents_(self) -> np.ndarray:
        self._check_queries(None)
        return self._links["parent"].astype(np.int64)

    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Insert rows, which get the next indices.

        Each call also lays the tree out afresh, in linear time: insert in batches.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The new rows.
        y : None
            Ignored.

        Returns
        -------
        self : object
            The grown searcher.
        """
        if "n_samples_fit_" not in vars(self):
            return self.fit(X)
        rows = np.vstack([self._X, self._check_rows(X, self._workers())])
        names = getattr(self, "feature_names_in_", None)
        return self._grow(rows, names)

    @atomic
    def _grow(self, X: np.ndarray, names: np.ndarray | None) -> Self:
        self._kept = (self._tree.space, self._links)
        if names is not None:
            self.feature_names_in_ = names
        return self._fit_checked(X, None)

    def _build(self, X: np.ndarray) -> None:
        space, links = self._space(X), np.zeros(len(X), LINK)
        old_space, old_links = self.__dict__.pop("_kept", (None, links[:0]))
        # A longer row than any before moves all lifted images, and so starts afresh.
        n_kept = len(old_links) if _is_same(space, old_space) else 0
        links[:n_kept] = old_links[:n_kept]
        images = space.rows(X)
        one_thread = Workers(1, self.verbose).stage("inserting", len(X) - n_kept)
        one_thread.map(
            lambda part: insert_rows(
                space, images, links, n_kept + part.start, n_kept + part.stop
            ),
            len(X) - n_kept,
            cost=1e3 + len(X) if space.geometry.is_compiled else 1e6,
            least=1024,
        )
        self._link_bytes = links.view(np.uint8)
        self._tree = _lay_out(space, images, links, self.leaf_size)


def _is_same(space: Space, other: Space | None) -> bool:
    """Whether two spaces measure alike. Parameters may be arrays: compare identities."""

    def traits(space: Space) -> tuple[Any, ...]:
        metric = space.metric
        params = {name: id(value) for name, value in metric.params.items()}
        return space.largest_norm, metric.name, metric.p, metric.function, params

    return other is not None and traits(space) == traits(other)


def _lay_out(space: Space, images: np.ndarray, links: np.ndarray, leaf_size: int) -> Tree:
    """Make the children of large subtrees nodes; all other rows join their ancestor."""
    parents, n = links["parent"], len(links)
    is_node = (links["size"][parents] > leaf_size) & (links["cover"] > 0)
    is_node[0] = True
    heads = np.flatnonzero(is_node)
    heads = heads[np.argsort(parents[heads], kind="stable")]  # Siblings are adjacent.
    owners = np.where(is_node, np.arange(n), parents)
    while not is_node[owners].all():
        owners = owners[owners]
    numbers = np.empty(n, np.int32)
    numbers[heads] = np.arange(len(heads))
    owners = numbers[owners]
    # An ancestor comes before its descendants, so each node's head takes its first slot.
    rows = stable_order(owners, len(heads)).astype(np.int32)
    sizes, n_children = np.bincount(owners), np.bincount(parents[heads[1:]], minlength=n)
    last_slots, last_children = sizes.cumsum(), 1 + n_children.cumsum()[heads]
    children = np.c_[last_children - n_children[heads], last_children]
    nodes = np.c_[last_slots - sizes, last_slots, children, heads]
    radii, gaps = links["radius"][heads], links["parent_gap"][heads]
    regions = np.c_[radii, gaps - radii * (1 + 1e-9), gaps + radii]
    return Tree.assemble(space, nodes, rows, images, regions)
