"""The PCA codes' kernels against NumPy, on both architectures."""

from pathlib import Path

import numpy as np
import pytest
from drivers import ROOT, TARGETS, driver
from numpy.testing import assert_allclose, assert_array_equal

SOURCES = (Path(__file__).with_name("driver.c"), *ROOT.glob("sknnx/clustering/kernels/*.c"))
every_target = pytest.mark.parametrize(("machine", "name"), TARGETS)


@every_target
def test_scores_are_half_squared_distances(machine, name, rng):
    run = driver(machine, name, *SOURCES)
    for width, n_queries in [(8, 1), (24, 2), (56, 3), (136, 4), (512, 5)]:
        points = rng.normal(size=(96, width))
        points *= 181 / np.linalg.norm(points, axis=1, keepdims=True)
        points[0, :4], points[0, 4:] = 90, 0  # The largest products that can be.
        points = np.trunc(points.clip(-90, 90))
        vectors = points[:n_queries] * np.array([1, -1, 0.5, 3, 1e25])[:n_queries, None]
        codes = (points + 91).reshape(3, 32, -1, 2).transpose(0, 2, 1, 3).astype(np.uint8)
        norms = np.square(points).sum(axis=1)
        arrays = codes, norms.astype(np.uint16), vectors.astype(np.float32)
        output = run("scan", [3, width, n_queries], *arrays)
        query = np.dtype([("shrink", "f4"), ("offset", "f4"), ("code", "i1", width)])
        queries = np.frombuffer(output, query, n_queries)
        scores = np.frombuffer(output, np.int16, offset=queries.nbytes).reshape(-1, 96)
        for (shrink, offset, code), given, row in zip(
            queries, vectors, scores, strict=True
        ):
            code, shrink = code.astype(float), float(shrink)
            assert abs(code - given / shrink).max() <= 0.501
            assert code @ code < 2**15
            base = min(shrink * (code @ code) / 2 + 2, 32767)
            expected = (base + norms / shrink / 2 - points @ code).clip(max=65535)
            assert_allclose(row + 32768.0, expected, atol=2.5)
            assert (offset > 32768) == (shrink * (code @ code) / 2 > 32767)


@every_target
def test_selection(machine, name, rng):
    run = driver(machine, name, *SOURCES)
    for n, k, spread in [
        (1, 1, 9),
        (33, 40, 9),
        (97, 1, 30_000),
        (2500, 70, 30_000),
        (700, 9, 20),
    ]:
        scores = rng.integers(-spread, spread, n).astype(np.int16)
        output = run("select", [n, k], scores)
        cut, *least = np.frombuffer(output, np.int16, 33)
        positions = np.frombuffer(output, np.int32, offset=66)
        assert_array_equal(positions, np.flatnonzero(scores <= cut))
        assert min(n, k) <= len(positions) <= 2 * k + 30
        assert_array_equal(least, np.r_[np.unique(scores), [32767] * 32][:32])


@every_target
def test_refinement_codes(machine, name, rng):
    run = driver(machine, name, *SOURCES)
    for row, query in [rng.normal(size=(2, 104)) + 1, np.full((2, 4096), 1e12)]:
        output = run("refine", [len(row)], row.astype("f4"), query.astype("f4"))
        expected = [row @ query, row @ row, query @ query]
        assert_allclose(np.frombuffer(output, np.float32), expected, rtol=5e-3)
