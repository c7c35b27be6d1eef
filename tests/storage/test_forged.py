"""Files whose checksums are right, but whose content is not."""

from collections import Counter
from itertools import islice

import numpy as np
import pytest
import scipy.sparse as sp
from storage import fuzz

import sknnx
from sknnx._storage import container


@pytest.fixture
def path(tmp_path):
    searcher = sknnx.BruteSearcher(1).fit(sp.csr_array(np.eye(20)))
    sknnx.save(searcher, tmp_path / "file")
    return tmp_path / "file"


def forge(path, edit):
    version, body, table = fuzz.split(path.read_bytes())
    path.write_bytes(fuzz.join(version, body, edit(table) or table))


def first(table, label):
    """The first list in the table that starts with this label."""
    nodes = (parent[key] for parent, key in fuzz.places(table))
    return next(node for node in nodes if isinstance(node, list) and node[:1] == [label])


@pytest.mark.parametrize(("parser", "n_cases"), [("load", 400), ("read_vectors", 1500)])
def test_mutated_files_are_read_or_refused(parser, n_cases, tmp_path):
    counts = Counter(islice(fuzz.outcomes(parser, tmp_path, seed=0), n_cases))
    assert min(counts["read"], counts["refused"]) > n_cases / 20


@pytest.mark.parametrize("mmap", [False, True])
@pytest.mark.parametrize(
    "change",
    [
        {"shape": [2**40]},
        {"shape": [-1]},
        {"shape": [2**62, 2**62, 0]},
        {"shape": [1] * 40},
        {"offset": 0},
        {"offset": 2**70},
        {"dtype": "|O"},
        {"dtype": "<M8[s/0]"},
        {"crc32": None},
    ],
    ids=str,
)
def test_an_array_must_fit_the_file(path, change, mmap):
    forge(path, lambda table: table["arrays"][0].update(change))
    with pytest.raises(ValueError, match="its table is not valid"):
        sknnx.load(path, mmap)


def test_arrays_cannot_overlap_to_take_more_memory_than_the_file(path):
    forge(path, lambda table: table["arrays"].extend(table["arrays"] * 100))
    with pytest.raises(ValueError, match="does not fit the file"):
        sknnx.load(path)


def test_the_limits_of_the_table_hold_for_load_and_save(path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(container, "_MAX_TABLE_BYTES", 100)
        with pytest.raises(ValueError, match="the limit is 100"):
            sknnx.load(path)
        with pytest.raises(ValueError, match=r"Cannot save.*the limit is 100"):
            sknnx.save(sknnx.BruteSearcher(), path)
    forge(path, lambda _: b'["\\\\", "\\"]]]", ' + b"[" * 10**6)
    with pytest.raises(ValueError, match="nested 1,000,001 deep"):
        sknnx.load(path)
    sknnx.save(sknnx.BruteSearcher(metric='\\"' + "[" * 999), path)
    assert sknnx.load(path).metric == '\\"' + "[" * 999


EMPTY = ["dict", []]
NAMED = ["dict", [["name", "cosine"], ["params", EMPTY]]]
COLLIDING = ["dict", [[n * (2**61 - 1), None] for n in range(1000)]]


@pytest.mark.parametrize(
    ("label", "place", "value", "message"),
    [
        ("object", 1, ["sknnx:NeighborsSearcher", EMPTY], "not a known estimator"),
        ("object", 1, ["metric", EMPTY], "its content is a Metric"),
        ("object", 1, ["sknnx:BruteSearcher", 3], "not a set of attributes"),
        ("object", 1, ["sknnx:BruteSearcher", COLLIDING], "the same hash"),
        ("n_neighbors", 0, "k", "n_neighbors"),
        ("_format_version", 1, -(10**18), "no valid estimator"),
        ("_dynamic", 1, ["object", ["metric", NAMED]], "Metric, not a DynamicIndex"),
        ("id_map", 0, "other", "lacks its id_map"),
        ("csr_array", 4, ["tuple", [2**33, 20]], "do not fit its shape"),
        ("array", 1, -1, "not a value of a known kind"),
        ("radius", 1, ["constant", "builtins:eval"], "not a value of a known kind"),
        ("radius", 1, ["constant", "numpy:load"], "not a value of a known kind"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_malformed_state_is_refused(path, label, place, value, message):
    forge(path, lambda table: first(table, label).__setitem__(place, value))
    with pytest.raises(ValueError, match=message):
        sknnx.load(path)


def test_a_generator_cannot_point_outside_its_state(path):
    sknnx.save(sknnx.JLSketch(random_state=np.random.RandomState(0)), path)
    forge(path, lambda table: first(table, "pos").__setitem__(1, -(10**9)))
    with pytest.raises(ValueError, match="outside its state"):
        sknnx.load(path)
