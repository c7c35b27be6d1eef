import copy
import pickle

import joblib
import numpy as np
import pytest
from oracle import assert_same, manifold

import sknnx
from sknnx import BruteSearcher, IVFSearcher, KNeighborsClassifier, VamanaSearcher
from sknnx._core import versioning

X, Q = manifold(300, 12, n_queries=20)
FORMS = {
    "file": (sknnx.save, sknnx.load),
    "joblib": (joblib.dump, joblib.load),
    "pickle": (
        lambda estimator, path: path.write_bytes(pickle.dumps(estimator)),
        lambda path: pickle.loads(path.read_bytes()),
    ),
}
each_form = pytest.mark.parametrize(("dump", "load"), FORMS.values(), ids=FORMS)


@each_form
def test_a_newer_version_is_named_before_its_new_classes_are_missed(
    dump, load, tmp_path, monkeypatch
):
    with monkeypatch.context() as patch:
        patch.setattr(versioning, "FORMAT_VERSION", 99)
        dump(IVFSearcher().fit(X), tmp_path / "stored")
    monkeypatch.delitem(versioning.CLASSES, "sknnx:IVFSearcher")
    with pytest.raises(ValueError, match=r"version 99, from a newer sknnx.*Upgrade"):
        load(tmp_path / "stored")


@each_form
def test_older_state_takes_each_migration_in_turn(dump, load, tmp_path, monkeypatch):
    def rename(old, new):
        def migrate(kind, state):
            if kind is BruteSearcher:
                state[new] = state.pop(old)

        return migrate

    model, now = KNeighborsClassifier(algorithm="brute"), versioning.FORMAT_VERSION
    expected = model.fit(X, np.arange(len(X)) % 2).kneighbors(Q)
    rename("_dynamic", "_first")(BruteSearcher, vars(model.searcher_))
    dump(model, tmp_path / "stored")
    monkeypatch.setattr(versioning, "FORMAT_VERSION", now + 2)
    monkeypatch.setitem(versioning.MIGRATIONS, now, rename("_first", "_second"))
    monkeypatch.setitem(versioning.MIGRATIONS, now + 1, rename("_second", "_dynamic"))
    dump(load(tmp_path / "stored"), tmp_path / "again")  # Not migrated a second time.
    assert_same(load(tmp_path / "again").kneighbors(Q), expected)


def test_every_older_version_has_a_migration():
    assert list(versioning.MIGRATIONS) == list(range(1, versioning.FORMAT_VERSION))


def index_arrays(record):
    for item in vars(record).values():
        if isinstance(item, np.ndarray) and item.dtype == np.uint8 and item.size:
            yield item
        elif hasattr(item, "__dataclass_fields__"):
            yield from index_arrays(item)


@pytest.mark.parametrize("kind", [BruteSearcher, IVFSearcher, VamanaSearcher])
@pytest.mark.parametrize("protocol", [4, 5])
def test_unpickled_codes_are_aligned_and_rows_are_not_doubled(kind, protocol):
    stored = pickle.dumps(kind().fit(X), protocol)
    searcher = pickle.loads(stored)
    assert {codes.ctypes.data % 64 for codes in index_arrays(searcher)} == {0}
    assert len(pickle.dumps(searcher, protocol)) < len(stored) + X.nbytes / 2


def test_a_shallow_copy_shares_everything():
    searcher = IVFSearcher().fit(X)
    twin = copy.copy(searcher)
    assert vars(twin) is not vars(searcher)
    assert all(vars(twin)[name] is item for name, item in vars(searcher).items())
