import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sknnx import BruteSearcher
from sknnx.io import read_vectors

DTYPES = {"fvecs": "f4", "ivecs": "i4", "bvecs": "u1", "fbin": "f4", "u8bin": "u1"}
DTYPES |= {"i8bin": "i1", "npy": "f8", "hdf5": "f4", "ibin": "i4", "f16bin": "f2"}


def write(folder, suffix, n=9):
    X = (np.arange(n * 7).reshape(n, 7) % 101).astype(DTYPES[suffix])
    path = folder / f"vectors.{suffix}"
    if suffix == "npy":
        np.save(path, X)
    elif suffix == "hdf5":
        with h5py.File(path, "w") as file:
            file["train"] = X
            file.create_dataset("test", data=X[:2], compression="gzip")
    elif suffix.endswith("vecs"):
        path.write_bytes(b"".join(np.int32(7).tobytes() + row.tobytes() for row in X))
    else:
        path.write_bytes(np.array(X.shape, "<u4").tobytes() + X.tobytes())
    return path, X


@pytest.mark.parametrize("suffix", DTYPES)
def test_every_format_is_mapped_and_searched_in_place(tmp_path, suffix):
    path, X = write(tmp_path, suffix)
    mapped, read = read_vectors(str(path)), read_vectors(path, mmap=False)
    assert_array_equal(np.asarray(mapped), X, strict=True)
    assert_array_equal(read, X, strict=True)
    assert (mapped.flags.writeable, read.flags.writeable) == (False, True)
    searcher = BruteSearcher(1).fit(mapped)
    assert np.shares_memory(searcher._held_index.X, mapped)
    assert_array_equal(searcher.kneighbors(X)[1].ravel(), np.arange(9))


@pytest.mark.parametrize("suffix", DTYPES)
@pytest.mark.parametrize("keep", [0, 3, -1])
def test_a_cut_file_is_refused(tmp_path, suffix, keep):
    path, _ = write(tmp_path, suffix)
    path.write_bytes(path.read_bytes()[:keep])
    with pytest.raises(ValueError, match=r"cut short|no valid \.npy header"):
        read_vectors(path)


@pytest.mark.parametrize("suffix", ["fvecs", "fbin"])
@pytest.mark.parametrize("number", [0, -1, 2**31 - 1])
def test_a_wild_header_is_refused(tmp_path, suffix, number):
    path, _ = write(tmp_path, suffix)
    path.write_bytes(np.int32(number).tobytes() + path.read_bytes()[4:])
    with pytest.raises(ValueError, match=r"cut short|at least one row"):
        read_vectors(path, mmap=False)


def test_a_row_of_another_length_is_named(tmp_path):
    path, _ = write(tmp_path, "bvecs", n=5000)
    data = bytearray(path.read_bytes())
    data[11 * 1230] = 6
    path.write_bytes(data)
    with pytest.raises(ValueError, match=r"Row 1,230 .* length 6"):
        read_vectors(path, mmap=False)


def test_npy_orders_and_shapes(tmp_path, rng):
    X = np.asfortranarray(rng.random((5, 3)).astype(">f4"))
    np.save(tmp_path / "X.npy", X)
    assert_array_equal(read_vectors(tmp_path / "X.npy"), X)
    for bad in (X[0], X.astype(object), X.astype(complex)):
        np.save(tmp_path / "X.npy", bad)
        with pytest.raises(ValueError, match="2-D array of real numbers"):
            read_vectors(tmp_path / "X.npy")


def test_hdf5_datasets(tmp_path):
    path, X = write(tmp_path, "hdf5")
    assert_array_equal(read_vectors(path, dataset="test"), X[:2])
    with pytest.raises(ValueError, match="It has: test, train"):
        read_vectors(path, dataset="base")


def test_ground_truth_gives_its_indices_and_int64_is_not_taken_for_it(tmp_path):
    path, X = write(tmp_path, "ibin")
    path.write_bytes(path.read_bytes() + np.ones(X.shape, "<f4").tobytes())
    assert_array_equal(np.asarray(read_vectors(path)), X, strict=True)
    path.write_bytes(path.read_bytes()[:8] + X.astype("<i8").tobytes())
    with pytest.raises(ValueError, match="not of the format"):
        read_vectors(path)


def bfloat16():
    kind = h5py.h5t.IEEE_F32LE.copy()
    kind.set_fields(15, 7, 8, 0, 7)
    kind.set_precision(16)
    kind.set_size(2)
    return kind


def twelve_bits(offset):
    kind = h5py.h5t.STD_I16LE.copy()
    kind.set_precision(12)
    kind.set_offset(offset)
    return kind


@pytest.mark.parametrize("kind", [bfloat16(), twelve_bits(0), twelve_bits(4)])
def test_hdf5_types_that_are_not_numpys_are_converted(tmp_path, kind):
    X = np.arange(-10, 10).reshape(5, 4)
    with h5py.File(tmp_path / "X.h5", "w") as file:
        h5py.h5d.create(file.id, b"train", kind, h5py.h5s.create_simple(X.shape))
        file["train"][...] = X
        file["after"] = np.ones(100)
    assert_array_equal(read_vectors(tmp_path / "X.h5"), X)


@pytest.mark.parametrize("dtype", ["?", "f2", ">f4", "u8"])
def test_hdf5_types_that_are_numpys_are_mapped(tmp_path, dtype):
    with h5py.File(tmp_path / "X.h5", "w", userblock_size=512) as file:
        file["train"] = np.eye(3, dtype=dtype)
    vectors = read_vectors(tmp_path / "X.h5")
    assert isinstance(vectors, np.memmap)
    assert_array_equal(vectors, np.eye(3))


@pytest.mark.parametrize("userblock_size", [0, 512])
def test_an_unwritten_hdf5_dataset(tmp_path, userblock_size):
    with h5py.File(tmp_path / "X.h5", "w", userblock_size=userblock_size) as file:
        file.create_dataset("train", (3, 2), "f4", fillvalue=7)
        file.create_dataset("test", (2**40, 100), "f4")
    with pytest.warns(UserWarning, match="never written"):
        assert_array_equal(read_vectors(tmp_path / "X.h5"), np.full((3, 2), 7))
    with pytest.raises(ValueError, match="stores only 0"):
        read_vectors(tmp_path / "X.h5", dataset="test")


def test_unknown_and_missing_files(tmp_path):
    with pytest.raises(ValueError, match=r"Unpack it.*\.fvecs"):
        read_vectors(tmp_path / "base.fvecs.gz")
    with pytest.raises(FileNotFoundError):
        read_vectors(tmp_path / "base.h5")
