"""A column's filters allow what the same comparisons do in pandas."""

import operator
from datetime import date

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from sknnx import BruteSearcher, Column

COMPARISONS = [operator.eq, operator.ne, operator.lt, operator.le, operator.gt, operator.ge]
RANKS = [2, 0, None, 1, 2, 3, None, 0]  # Each kind of values is in this order.
DAYS = [date(2024, 1, day) for day in (1, 2, 15, 30)]
SIZES = ["small", "medium", "large", "huge"]
KINDS = {
    "list": (list, [-1.5, 0, 2, 1e30]),
    "floats": (lambda v: np.array(v, float), [-np.inf, 0, 0.5, 7]),
    "strings": (lambda v: np.array(v, object), ["a", "ab", "b", "é"]),
    "pandas integers": (lambda v: pd.Series(v, dtype="Int64"), [1, 2, 5, 9]),
    "pandas strings": (lambda v: pd.Series(v, dtype="string"), ["a", "ab", "b", "c"]),
    "ordered": (lambda v: pd.Series(pd.Categorical(v, SIZES, ordered=True)), SIZES),
    "pandas dates": (lambda v: pd.to_datetime(pd.Series(v)), DAYS),
    "zoned dates": (lambda v: pd.to_datetime(pd.Series(v), utc=True), DAYS),
    "polars strings": (pl.Series, ["a", "ab", "b", "c"]),
    "polars categories": (lambda v: pl.Series(v, dtype=pl.Categorical), list("abcd")),
    "polars dates": (pl.Series, DAYS),
}


def allowed_by(condition, n_queries=1, n=8):
    searcher = BruteSearcher(n).fit(np.arange(n)[:, None])
    graph = searcher.kneighbors_graph(
        np.zeros((n_queries, 1)), allowed=condition, allow_fewer=True
    )
    return graph.toarray() > 0


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("n_first", [8, 3])
def test_comparisons(kind, n_first):
    make, levels = KINDS[kind]
    values = [None if rank is None else levels[rank] for rank in RANKS]
    column = Column(make(values[:n_first])).extend(make(values[n_first:]))
    ranks = np.array(RANKS, float)
    is_there = ~np.isnan(ranks)
    for compare in COMPARISONS:
        expected = compare(ranks, ranks[:, None]) & is_there & is_there[:, None]
        assert_array_equal(allowed_by(compare(column, make(values)), 8), expected)
        assert_array_equal(allowed_by(compare(column, levels[2])), expected[:1])
    assert_array_equal(allowed_by(column.isin(levels[::3]))[0], np.isin(ranks, [0, 3]))
    assert not allowed_by(column.isin([])).any()


def test_combinations(rng):
    a, b, limits = rng.integers(4, size=8), rng.random(8), rng.random(5)
    first, second, mask = Column(a), Column(b), rng.random(8) < 0.7
    assert_array_equal(
        allowed_by(mask & ~(first == 1) & ((limits > second) | (first > 2.5)), 5),
        mask & (a != 1) & ((b < limits[:, None]) | (a > 2.5)),
    )
    assert_array_equal(
        allowed_by((second >= 0.4) & (second < limits), 5),
        (b >= 0.4) & (b < limits[:, None]),
    )
    assert allowed_by(Column(np.array(DAYS * 2, "M8[D]")) > "2024-01-10").sum() == 4


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Column(list("abababab")) == "c", "no label 'c'"),
        (lambda: Column(list("abababab")).isin(["a", "z"]), "no label 'z'"),
        (lambda: Column(list("abababab")) == 3, "holds strings, but got 3"),
        (lambda: Column(range(7)) == 3, "7 values, but the searcher has given out 8"),
        (lambda: Column(range(8)) == [1, 2], "2 values, but there are 3 queries"),
        (lambda: Column(["a", 1]), "mix strings"),
        (lambda: Column(np.eye(8)), r"one-dimensional, got shape \(8, 8\)"),
        (lambda: 1 < Column(range(8)) < 5, "Combine filters with &"),
    ],
)
def test_errors_name_the_cause(make, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        allowed_by(make(), 3)


def test_excluded_must_fit():
    searcher = BruteSearcher(2).fit(np.eye(8))
    with pytest.raises(ValueError, match=r"sparse matrix of shape \(8, 8\).*\(8, 7\)"):
        searcher.kneighbors(excluded=sp.eye_array(8, 7))
    with pytest.raises(ValueError, match=r"only 1 rows .query 1.*allow_fewer"):
        searcher.kneighbors(np.eye(8)[:2], allowed=Column(range(8)) < [5, 1])


def test_a_filter_outlives_the_growth_of_its_column():
    column = Column(list("bbbbdddd"))
    before = column == "d"
    column.extend(["a", "c"])
    assert allowed_by(before).sum() == 4
    assert_array_equal(np.flatnonzero(allowed_by(column < "d", n=10)), [0, 1, 2, 3, 8, 9])
