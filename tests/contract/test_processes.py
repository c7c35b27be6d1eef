"""Threads, forks, pickles, interrupts and progress."""

import copy
import multiprocessing
import pickle
from concurrent.futures import ThreadPoolExecutor

import joblib
import pytest
from oracle import assert_same
from searchers import each
from sklearn.model_selection import GridSearchCV

from sknnx._core.utils.progress import Progress


@each()
def test_many_threads_share_one_searcher(entry):
    X, Q = entry.data(1000, n_queries=300)
    searcher = entry().fit(X)
    before, expected = pickle.dumps(searcher), searcher.kneighbors(Q)
    with ThreadPoolExecutor(8) as pool:
        for found in pool.map(searcher.kneighbors, [Q] * 16):
            assert_same(found, expected)
    assert pickle.dumps(searcher) == before


@each()
@pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")
def test_a_forked_child_can_search_and_fit(entry):
    X, Q = entry.data(1000, n_queries=1000)
    searcher = entry(n_jobs=2).fit(X)
    expected = searcher.kneighbors(Q)

    def search_again():
        assert_same(searcher.kneighbors(Q), expected)
        assert_same(searcher.fit(X).kneighbors(Q), expected)

    child = multiprocessing.get_context("fork").Process(target=search_again, daemon=True)
    child.start()
    child.join(60)
    assert child.exitcode == 0


@each()
def test_grid_search_in_parallel(entry):
    X, _ = entry.data()
    searches = [
        GridSearchCV(entry(), {"n_neighbors": [1, 9]}, cv=2, n_jobs=n) for n in (1, 2)
    ]
    one, two = (
        search.fit(X).cv_results_["mean_test_score"].tolist() for search in searches
    )
    assert one == two


@each()
def test_copies_answer_alike(entry, tmp_path):
    X, Q = entry.data()
    searcher = entry().fit(X)
    joblib.dump(searcher, tmp_path / "searcher")
    mapped = joblib.load(tmp_path / "searcher", mmap_mode="r")
    for twin in (pickle.loads(pickle.dumps(searcher)), copy.deepcopy(searcher), mapped):
        assert_same(twin.kneighbors(Q), searcher.kneighbors(Q))


@each()
def test_an_interrupted_fit_leaves_the_old_index(entry, monkeypatch):
    X, Q = entry.data()
    searcher = entry(verbose=True).fit(X)
    expected = searcher.kneighbors(Q)

    def interrupt(self, count):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Progress, "advance", interrupt)
        with pytest.raises(KeyboardInterrupt):
            searcher.fit_transform(Q[:, :2])
    assert_same(searcher.kneighbors(Q), expected)


@each()
def test_only_verbose_shows_progress(entry, capsys):
    X, Q = entry.data()
    entry().fit(X).kneighbors(Q)
    assert capsys.readouterr() == ("", "")
    entry(verbose=True).fit(X).kneighbors(Q)
    assert "searching: 100%" in capsys.readouterr().err
