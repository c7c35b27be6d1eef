"""What any release stored still opens, and the format cannot change unnoticed."""

import inspect
import io
import pickle
import re
import subprocess
import sys
from dataclasses import is_dataclass, replace
from functools import cache
from importlib import import_module
from pathlib import Path
from pkgutil import iter_modules

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from sklearn.base import BaseEstimator, clone
from storage import archive

import sknnx
from sknnx._core.versioning import (
    FORMAT_VERSION,
    TAGS,
    VersionedEstimator,
    record_state,
    records_in,
)
from sknnx.distributed import _cluster

FITTED_ONCE = sknnx.NearestNeighbors, sknnx.KNeighborsTransformer, sknnx.LocalOutlierFactor
read = cache(archive.read)
each_stored = pytest.mark.parametrize(
    ("path", "name"),
    [
        pytest.param(path, member[:-4], id=f"{path.name[:-7]}-{member[:-4]}")
        for path in sorted(archive.FOLDER.glob("*.tar.xz"))
        for member in read(path)
        if member.endswith(".npz")
    ],
)


@pytest.fixture(scope="module", autouse=True)
def stop_the_local_cluster():
    yield
    _cluster._local_cluster._stop()


def opened(path, name, folder):
    """The estimator from its pickle, from its file, and mapped."""
    (file := folder / name).write_bytes(read(path)[f"{name}.sknnx"])
    unpickled = pickle.loads(read(path)[f"{name}.pickle"])
    return unpickled, sknnx.load(file), sknnx.load(file, mmap=True)


def layout(value, where=""):
    """Every attribute's path and type, without its size or its value."""
    if isinstance(value, BaseEstimator) or is_dataclass(value):
        parts = record_state(value) if is_dataclass(value) else value.__getstate__()
    elif isinstance(value, dict):
        parts = value
    elif hasattr(value, "_asdict"):
        parts = {
            f"{i}:{key}": item for i, (key, item) in enumerate(value._asdict().items())
        }
    elif isinstance(value, list | tuple):
        return {f"{where}: sequence"}.union(*(layout(item, f"{where}[]") for item in value))
    elif isinstance(value, np.ndarray) or sp.issparse(value):
        form = getattr(value, "format", "array")
        return {f"{where}: {value.ndim}-D {form} of {value.dtype}"}
    else:
        plain = value.item() if isinstance(value, np.generic) else value
        return {f"{where}: {type(plain).__name__}"}
    return {f"{where}: {TAGS.get(type(value), type(value).__name__)}"}.union(
        *(layout(item, f"{where}.{key}") for key, item in parts.items())
    )


@each_stored
def test_stored_estimators_give_their_answers(path, name, level, tmp_path):
    expected = np.load(io.BytesIO(read(path)[f"{name}.npz"]))
    assert len(expected)
    for estimator in opened(path, name, tmp_path):
        found = archive.answers(estimator, name)
        for key, wanted in expected.items():
            if wanted.dtype.kind == "f":
                np.testing.assert_allclose(found[key], wanted, rtol=1e-4, atol=1e-4)
            else:
                assert_array_equal(found[key], wanted)


@each_stored
def test_stored_estimators_can_be_cloned_and_grown(path, name, tmp_path):
    for estimator in opened(path, name, tmp_path)[::2]:
        assert repr(clone(estimator)) == repr(estimator)
        if hasattr(estimator, "kneighbors") and not isinstance(estimator, FITTED_ONCE):
            Q, n = archive.inputs(name)[1], estimator.n_samples_fit_
            estimator.partial_fit(Q, archive.targets(estimator, Q.shape[0]))
            assert estimator.n_samples_fit_ == n + Q.shape[0]
            assert estimator.kneighbors(Q)[1].max() >= n


@pytest.mark.parametrize("name", archive.CASES)
def test_fitted_state_has_the_stored_layout(name):
    stored = read(archive.CURRENT).get(f"{name}.pickle")
    assert stored, "This case is not stored yet: run tests/storage/archive.py."
    assert layout(archive.fit(name)) == layout(pickle.loads(stored)), (
        "The format has changed. doc/storage.md says what that takes."
    )


@each_stored
def test_migrated_state_has_nothing_left_over(path, name):
    migrated = pickle.loads(read(path)[f"{name}.pickle"])
    current = pickle.loads(read(archive.CURRENT)[f"{name}.pickle"])
    assert vars(migrated).keys() == vars(current).keys()
    for record in records_in(vars(migrated)):
        assert vars(record).keys() == vars(replace(record)).keys()


def test_a_pickle_of_format_1_opens_before_sknnx_is_imported():
    program = "import pickle, sys; print(pickle.load(sys.stdin.buffer).n_samples_fit_)"
    stored = read(archive.FOLDER / "format-1.tar.xz")["ivf-wide.pickle"]
    printed = subprocess.check_output(
        [sys.executable, "-c", program], input=stored, cwd=Path(sknnx.__path__[0]).parent
    )
    assert int(printed) == 320


def test_the_current_format_names_no_module_that_may_move():
    for member, content in read(archive.CURRENT).items():
        paths = set(re.findall(rb"sknnx\.[a-z_.]+[a-z]", content))
        assert {path[:22] for path in paths} <= {b"sknnx._core.versioning"}, member


def test_every_version_has_an_archive():
    for version in range(1, FORMAT_VERSION + 1):
        assert read(archive.FOLDER / f"format-{version}.tar.xz")


def test_every_public_estimator_is_versioned_and_has_a_case():
    names = [found.name for found in iter_modules(sknnx.__path__, "sknnx.")]
    modules = [sknnx, *(import_module(name) for name in names if "._" not in name)]
    members = [getattr(module, name) for module in modules for name in module.__all__]
    public = {
        kind
        for kind in filter(inspect.isclass, members)
        if issubclass(kind, BaseEstimator) and not inspect.isabstract(kind)
    }
    assert public == {type(case) for case in archive.CASES.values()}
    assert all(issubclass(kind, VersionedEstimator) for kind in public)
