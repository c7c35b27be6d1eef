"""Learning codebooks, by turns: the best codes for the codewords, and the reverse.

Every loss here is quadratic in the codewords. For plain product codes its minimum is the
mean, which makes the turns Lloyd's algorithm; otherwise conjugate gradients find it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._core.utils.threads import Workers
from ._codebook_loops import pull
from ._codebooks import Codebooks

_SLICE_ROWS = 4096  # Sums go slice by slice, so that threads cannot change them.
_TOLERANCE = 1e-4
_N_GRADIENT_STEPS = 6
# Codewords go on past their means, as they tend to move the same way again. Any stride
# under 2 lowers the loss, and this one about halves the rounds.
STRIDE = 1.7


class Model(NamedTuple):
    books: Codebooks
    losses: list[float]  # The mean loss on the sample: at the start, and after each turn.
    rotation: np.ndarray | None = None


def by_slices(
    task: Callable[[slice], object], n: int, cost: float, workers: Workers
) -> list:
    """Run a task on slices of the rows that are the same for any number of threads."""
    slices = [slice(first, first + _SLICE_ROWS) for first in range(0, n, _SLICE_ROWS)]
    parts = workers.quiet.map(
        lambda part: [task(rows) for rows in slices[part]],
        len(slices),
        cost * min(n, _SLICE_ROWS),
    )
    return [result for part in parts for result in part]


@dataclass(frozen=True)
class Loss:
    """The mean of ``weight * (|r|^2 + excess * <r, direction>^2)``, for residuals r."""

    targets: np.ndarray | None
    directions: np.ndarray | None = None
    excess: float = 0.0
    weights: np.ndarray | None = None

    def __call__(
        self, books: Codebooks, codes: np.ndarray, workers: Workers
    ) -> tuple[float, np.ndarray]:
        """The loss, and the sum of the rows' pulls on each codeword."""

        def measure(rows: slice) -> tuple[float, np.ndarray]:
            targets, directions, weights = (
                None if array is None else array[rows]
                for array in (self.targets, self.directions, self.weights)
            )
            return pull(books, codes[rows], targets, directions, self.excess, weights)

        parts = by_slices(measure, len(codes), books.words.shape[1], workers)
        losses, pulls = zip(*parts, strict=True)
        return sum(losses) / len(codes), sum(pulls[1:], pulls[0])


def word_counts(
    books: Codebooks, codes: np.ndarray, weights: np.ndarray | None = None
) -> np.ndarray:
    """How many rows use each codeword, laid out like the codewords."""
    counts = [np.bincount(column, weights, len(books.words)) for column in codes.T]
    return np.repeat(np.array(counts, np.float32).T, np.diff(books.bounds), axis=1)


def move_to_means(
    books: Codebooks,
    vectors: np.ndarray,
    codes: np.ndarray,
    stride: float,
    workers: Workers,
) -> tuple[float, Codebooks]:
    """The present loss, and the codewords moved ``stride`` times the way to their means."""
    loss, pulls = Loss(vectors)(books, codes, workers)
    counts = word_counts(books, codes)
    moved = replace(books, words=books.words + stride * pulls / np.maximum(counts, 1))
    is_idle = counts[:, books.starts] == 0
    if loss and is_idle.any():  # Unused codewords go to the rows served worst.
        errors = np.square(vectors - moved.decode(codes))
        for m in np.flatnonzero(is_idle.any(axis=0)):
            span, idle = slice(*books.bounds[m : m + 2]), np.flatnonzero(is_idle[:, m])
            worst = np.argsort(-errors[:, span].sum(axis=1), kind="stable")[: len(idle)]
            moved.words[idle[: len(worst)], span] = vectors[worst, span]
    return loss, moved


def has_converged(losses: list[float]) -> bool:
    return len(losses) > 1 and losses[-1] >= losses[-2] * (1 - _TOLERANCE)


def lloyd(books: Codebooks, vectors: np.ndarray, n_rounds: int, workers: Workers) -> Model:
    """k-means in every subspace at once. Unlike the core's, it assigns exactly."""
    losses: list[float] = []
    best = books
    while len(losses) <= n_rounds:
        codes = books.nearest(vectors, workers.quiet)
        stride = STRIDE if len(losses) + 1 < n_rounds else 1
        loss, moved = move_to_means(books, vectors, codes, stride, workers)
        if losses and loss > losses[-1]:  # By rounding alone.
            break
        losses.append(loss)
        best, books = books, moved
        if has_converged(losses):  # End on a round that stops at the means.
            n_rounds = min(n_rounds, len(losses) + 1)
    return Model(best, losses)


def first_words(vectors: np.ndarray, n_words: int) -> np.ndarray:
    """Rows of a shuffled sample, repeated if they are too few."""
    return vectors[np.arange(n_words) % len(vectors)]


def learn_product(
    vectors: np.ndarray, n_books: int, n_words: int, n_rounds: int, workers: Workers
) -> Model:
    """Lloyd's algorithm on a shuffled sample, started from its result on a part."""
    books = Codebooks.product(first_words(vectors, n_words), min(n_books, vectors.shape[1]))
    if len(vectors) >= 64 * n_words:
        books = lloyd(books, vectors[: len(vectors) // 4], 2 * n_rounds, workers).books
    return lloyd(books, vectors, n_rounds, workers)


def least_squares(
    books: Codebooks, codes: np.ndarray, loss: Loss, workers: Workers
) -> Codebooks:
    """The codewords that suit fixed codes, by preconditioned conjugate gradients."""
    counts = word_counts(books, codes, loss.weights)
    counts[counts == 0] = 1
    words, curvature = books.words.astype(float), replace(loss, targets=None)
    slope = loss(books, codes, workers)[1].astype(float)
    direction, previous = np.zeros_like(words), np.inf
    for _ in range(_N_GRADIENT_STEPS):
        step = slope / counts
        size = np.sum(slope * step)
        direction, previous = step + size / previous * direction, size
        proposed = replace(books, words=direction.astype(np.float32))
        bend, change = curvature(proposed, codes, workers)
        if not (size > 0 and 0 < bend < np.inf):
            break
        length = size / (bend * len(codes))
        words += length * direction
        slope += length * change.astype(float)
    return replace(books, words=words.astype(np.float32))


def alternate(
    books: Codebooks,
    encode: Callable[[Codebooks], np.ndarray],
    loss: Loss,
    n_rounds: int,
    workers: Workers,
) -> Model:
    """Take turns for as long as the loss falls, with codes as `transform` finds them."""
    codes = encode(books)
    losses = [loss(books, codes, workers)[0]]
    while len(losses) <= n_rounds and not has_converged(losses):
        proposed = least_squares(books, codes, loss, workers)
        codes = encode(proposed)
        value = loss(proposed, codes, workers)[0]
        if not value < losses[-1]:
            break
        books = proposed
        losses.append(value)
    return Model(books, losses)
