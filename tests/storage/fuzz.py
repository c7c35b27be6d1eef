"""A seeded mutation fuzzer for the two parsers, `load` and `read_vectors`.

    python tests/storage/fuzz.py load --minutes 10 --seed 1

Each case is a valid file with a few changes, and with its checksums made right again. It
must give a result or a ValueError, within the memory that doc/storage.md states. The file
of the case that fails, crashes or hangs is left in the folder that is printed first.
"""

import argparse
import faulthandler
import itertools
import json
import struct
import tarfile
import tempfile
import time
import tracemalloc
import warnings
import zlib
from collections import Counter
from contextlib import suppress
from pathlib import Path
from random import Random

import numpy as np
import scipy.sparse as sp
from sklearn import config_context
from sklearn.compose import make_column_transformer
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, SplineTransformer

import sknnx
from sknnx._core.versioning import CLASSES
from sknnx.io import read_vectors

HEADER = struct.Struct("<8sIIQQ28x")
NUMBERS = [
    0,
    1,
    -1,
    2,
    63,
    64,
    2**20,
    2**28,
    2**31 - 1,
    2**31,
    2**32,
    2**63,
    -(2**63),
    10**30,
]
DTYPES = ["|O", "<f4", ">f8", "<i8", "|u1", "|b1", "<U3", "|V8", "|S0", "<M8[s/0]", "f4,O"]
VALUES = [None, True, 0.5, "", [], {}, ["list", []], ["dict", []], ["float", "nan"]]
VALUES += [["array", 0], ["objects", [[2**40, 0], []]], ["constant", "numpy:log"]]
NPY_WORDS = [
    b"True",
    b"()",
    b"(",
    b"-1",
    b"9" * 30,
    b"'O'",
    b"[('a','f4')]",
    b"'>f2'",
    b"\\",
]


def split(data):
    """A container's version, the bytes of its arrays, and its table."""
    _, version, _, offset, _ = HEADER.unpack(data[:60])
    return version, data[64:offset], json.loads(data[offset:])


def join(version, body, table):
    """A container whose header is right for this table, which may be bytes already."""
    text = table if isinstance(table, bytes) else json.dumps(table).encode()
    place = zlib.crc32(text), 64 + len(body), len(text)
    return with_checksum(HEADER.pack(b"\x89SKNNX\r\n", version, *place)) + body + text


def with_checksum(header):
    return header + zlib.crc32(header).to_bytes(4, "little")


def mend_checksums(table, body):
    with suppress(TypeError, KeyError):  # The table may be past mending.
        entries = table["arrays"]
        stops = [entry["offset"] for entry in entries[1:]] + [64 + len(body)]
        for entry, stop in zip(entries, stops, strict=False):
            entry["crc32"] = zlib.crc32(body[entry["offset"] - 64 : stop - 64])


def places(node):
    """Each value in a JSON tree, as its parent and its key there."""
    if isinstance(node, list | dict):
        for key in list(node) if isinstance(node, dict) else range(len(node)):
            yield node, key
            yield from places(node[key])


def mutate_tree(tree, random):
    if not (everywhere := list(places(tree))):
        return
    (parent, key), (donor, donor_key) = random.choices(everywhere, k=2)
    old, new, choice = parent[key], random.choice(VALUES), random.random()
    if choice < 0.1:
        del parent[key]
        return
    if choice < 0.3:
        new = donor[donor_key]
    elif choice < 0.35:
        new = old
        for _ in range(random.choice([1, 30, 120])):
            new = ["list", [new]]
    elif choice < 0.9 and isinstance(old, int):
        new = random.choice([*NUMBERS, old + 1, old - 1, old * 2])
    elif choice < 0.9 and isinstance(old, str):
        new = random.choice(DTYPES if old[:1] in "<|" else sorted(CLASSES))
    parent[key] = json.loads(json.dumps(new))


def mutate_bytes(data, random, words=(b"[" * 5000, b'"', b"\\", b"9" * 5000)):
    at = random.randrange(min(len(data), random.choice([12, 128, 2**30])) + 1)
    number = (random.choice(NUMBERS) % 2**64).to_bytes(8, "little")
    match random.randrange(6):
        case 0:
            return data[:at]
        case 1:
            return data[:at] + random.choice(words) + data[at:]
        case 2:
            new = random.choice(words)
        case 3:
            new = random.randbytes(1)
        case _:
            at, new = at // 4 * 4, number[: random.choice([4, 8])]
    return data[:at] + new + data[at + len(new) :]


def mutate_container(data, random):
    version, body, table = split(data)
    for _ in range(random.choice([1, 1, 2, 5])):
        choice = random.random()
        if choice < 0.7:
            mutate_tree(table if choice < 0.2 else table.get("estimator"), random)
        elif choice < 0.8:
            with suppress(
                TypeError, KeyError, IndexError
            ):  # Other shapes of the same size.
                random.shuffle(random.choice(table["arrays"])["shape"])
        else:
            body = mutate_bytes(body, random).ljust(len(body), b"\0")[: len(body)]
    mend_checksums(table, body)
    choice = random.random()
    if choice < 0.1:
        table = mutate_bytes(json.dumps(table).encode(), random)
    data = join(version, body, table)
    if choice > 0.95:
        fields = mutate_bytes(data[8:60], random).ljust(52, b"\0")[:52]
        data = with_checksum(data[:8] + fields) + data[64:]
    return data


def mutate_vectors(data, random):
    for _ in range(random.choice([1, 1, 2, 5])):
        data = mutate_bytes(data, random, NPY_WORDS)
    return data


def stored_estimators(folder):
    for path in sorted(Path(__file__).with_name("stored").glob("*.tar.xz")):
        with tarfile.open(path) as archive:
            for member in archive:
                if member.name.endswith(".sknnx"):
                    yield ".sknnx", archive.extractfile(member).read()
    X = np.random.default_rng(0).integers(4, size=(40, 4)).astype(float)
    columns = make_column_transformer(
        (OneHotEncoder(), [0]), (SplineTransformer(), slice(2))
    )
    with config_context(enable_metadata_routing=True):
        asking = sknnx.BruteSearcher().set_fit_request(queries=True)
    for estimator in (
        asking.fit(X).partial_fit(X[:3]).remove(1),
        sknnx.BruteSearcher(metric="cosine").fit(sp.csr_array(X)),
        sknnx.HyperplaneHash(random_state=np.random.RandomState(0)).fit(X),
        sknnx.ScalarQuantizer().fit(X),
        sknnx.JLSketch(2, random_state=np.random.default_rng(0)).fit(X),
        make_pipeline(columns, sknnx.BruteSearcher()).fit(X),
        make_pipeline(TfidfVectorizer(), sknnx.BruteSearcher(1)).fit(["an ox", "a [fox]"]),
    ):
        sknnx.save(estimator, folder / "fresh")
        yield from [(".sknnx", (folder / "fresh").read_bytes())] * 5


def stored_vectors(folder):
    """Every format but HDF5, which h5py parses."""
    X = np.arange(48).reshape(6, 8)
    for suffix, dtype in {".fvecs": "<f4", ".ivecs": "<i4", ".bvecs": "u1"}.items():
        yield suffix, b"".join(b"\x08\0\0\0" + row.tobytes() for row in X.astype(dtype))
    bins = {
        ".fbin": "<f4",
        ".f16bin": "<f2",
        ".ibin": "<i4",
        ".u8bin": "u1",
        ".i8bin": "i1",
    }
    for suffix, dtype in bins.items():
        yield suffix, struct.pack("<II", *X.shape) + X.astype(dtype).tobytes()
    yield ".ibin", struct.pack("<II", 3, 8) + X.astype("<i4").tobytes()
    for array, version in itertools.product((X, X.T, X > 9), [(1, 0), (2, 0)]):
        with (folder / "fresh").open("wb") as file:
            np.lib.format.write_array(file, array, version)
        yield ".npy", (folder / "fresh").read_bytes()


def read_all_vectors(path, mmap):
    read_vectors(path, mmap=mmap).tobytes()


PARSERS = {
    "load": (sknnx.load, stored_estimators, mutate_container),
    "read_vectors": (read_all_vectors, stored_vectors, mutate_vectors),
}


def outcome(parse, path, mmap):
    tracemalloc.start()
    try:
        with warnings.catch_warnings(action="ignore"):
            parse(path, mmap=mmap)
        return "read"
    except ValueError as error:
        if isinstance(error.__cause__, MemoryError | RecursionError):
            raise  # No limit of ours stopped it.
        return "refused"
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak <= 100 * path.stat().st_size + 2**22, f"{path} took {peak:,} bytes."


def outcomes(parser, folder, seed):
    """Try one case after another, without end."""
    parse, originals, mutate = PARSERS[parser]
    originals, random = list(originals(folder)), Random(seed)
    while True:
        suffix, data = random.choice(originals)
        (path := folder / f"case{suffix}").write_bytes(mutate(data, random))
        yield outcome(parse, path, mmap=random.random() < 0.5)
        path.unlink()


def main():
    options = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    options.add_argument("parser", choices=PARSERS)
    options.add_argument("--minutes", type=float, default=1)
    options.add_argument("--seed", type=int, default=0)
    arguments, folder, counts = options.parse_args(), Path(tempfile.mkdtemp()), Counter()
    print("Cases are written to", folder, flush=True)
    faulthandler.enable()
    end = time.monotonic() + 60 * arguments.minutes
    cases = outcomes(arguments.parser, folder, arguments.seed)
    while time.monotonic() < end:
        faulthandler.dump_traceback_later(60, exit=True)  # A hang.
        counts[next(cases)] += 1
    print(f"{counts['read']:,} read, {counts['refused']:,} refused, none failed")


if __name__ == "__main__":
    main()
