"""The look-up kernels against NumPy, at every level of both architectures."""

from pathlib import Path

import numpy as np
import pytest
from drivers import ROOT, TARGETS, driver
from numpy.testing import assert_allclose, assert_array_equal

SOURCES = (
    Path(__file__).with_name("driver.c"),
    *sorted(ROOT.glob("sknnx/quantization/kernels/*.c")),
)
BIASES, FACTORS, WIDE, BYTES, LEVELS, MASKS = 1, 2, 4, 8, 16, 32


@pytest.fixture(params=[t for t in TARGETS if t[1] != "neon-dotprod"], ids="-".join)
def run(request):
    return driver(*request.param, *SOURCES)


@pytest.mark.parametrize(("n", "d", "n_words"), [(1, 1, 16), (16, 7, 32), (11, 97, 256)])
def test_words(run, rng, n, d, n_words):
    vectors, words = (rng.standard_normal((m, d), np.float32) for m in (n, n_words))
    words[n_words // 2 :] = words[: n_words // 2]  # The first of a tie must win.
    halves = (words**2).sum(axis=1) / 2
    out = run("words", [n, d, n_words], vectors, words, words.T, halves)
    labels, floats = np.frombuffer(out, "i4", n + 1), np.frombuffer(out[4 * n + 4 :], "f4")
    assert_array_equal(labels[:n], ((vectors[:, None] - words) ** 2).sum(2).argmin(1))
    assert labels[n] == (halves + 5 * (1 - words[:, 0]) ** 2).argmin()
    table = halves - 2 * words @ vectors[0]
    assert_allclose(floats, np.r_[table, words[:, 0] + table + halves + 3], atol=1e-4)


@pytest.mark.parametrize(
    ("n", "n_rows", "form", "n_probes"),
    [
        (200, 8, 0, 4),
        (97, 256, 0, 1),
        (64, 2, BIASES, 3),
        (150, 6, BIASES | FACTORS, 2),
        (70, 400, MASKS, 2),
        (97, 4, WIDE | FACTORS, 1),
        (97, 3, WIDE | BYTES | MASKS, 2),
        (33, 5, WIDE | BYTES | BIASES, 1),
        (200, 3, BYTES, 4),
        (97, 150, BYTES, 1),
        (150, 5, BYTES | BIASES | MASKS, 3),
        (97, 7, LEVELS | BYTES, 1),
        (200, 5, LEVELS | BYTES | BIASES | FACTORS | MASKS, 4),
    ],
)
def test_scan(run, rng, n, n_rows, form, n_probes):
    n_blocks, slots = -(-n // 32), np.arange(32)
    codes = rng.integers(256, size=(n_blocks, 32, n_rows), dtype=np.uint8)
    blocks = np.empty((n_blocks, n_rows, 32), np.uint8)
    blocks[:, :, slots % 8 * 4 + slots // 8] = codes.swapaxes(1, 2)
    codes = codes.reshape(-1, n_rows)[:n]
    if not form & BYTES:
        codes = np.dstack([codes & 15, codes >> 4]).reshape(n, -1)
    tables = rng.random((n_probes, codes.shape[1], 256 if form & BYTES else 16), np.float32)
    arrays, biases, factors = [blocks], 0, 1
    if form & BIASES:
        heads = rng.random((n_blocks, 2), np.float32) / np.float32([1, 6e4])
        levels = rng.integers(2**16, size=(n_blocks, 32), dtype=np.uint16)
        arrays.append(np.hstack([heads.view(np.uint16), levels]))
        biases = (heads[:, :1] + heads[:, 1:] * levels).ravel()[:n]
    if form & FACTORS:
        arrays.append(1 + rng.random(32 * n_blocks, np.float32))
        factors = arrays[-1][:n]
    is_open = np.ones(32 * n_blocks, bool)
    if form & MASKS:
        is_open[rng.choice(n, n // 3)] = is_open[32:64] = False
        arrays.append(np.packbits(is_open, bitorder="little"))
    given = tables
    if form & LEVELS:
        given = tables[:, :, 0].copy()
        tables = given[:, :, None] * np.arange(256)

    def scores(tables):
        return tables[:, np.arange(codes.shape[1]), codes].sum(2) * factors + 2 + biases

    limit = np.float32(np.quantile(scores(tables), 0.2) + 1e-3)
    out = run("scan", [n, n_rows, form, n_probes], *arrays, limit, given)
    floats = np.frombuffer(out, "f4", n_probes * (n + 2))
    if not form & (WIDE | LEVELS):
        low, step = floats[: 2 * n_probes].reshape(-1, 2).T[:, :, None, None].astype(float)
        narrow = np.frombuffer(out[floats.nbytes :], "u1").reshape(tables.shape)
        least = tables.min(axis=2, keepdims=True)
        top = min(255 if form & BYTES else 63, 32766 // codes.shape[1])
        assert (narrow.max(axis=(1, 2)) == top).all()
        assert (abs(narrow * step + least - tables) <= 0.501 * step).all()
        assert_allclose(low.ravel(), least.sum(axis=(1, 2)), rtol=1e-5)
        tables = narrow * step + low / tables.shape[1]
    expected = np.where((scores(tables) <= limit) & is_open[:n], scores(tables), 0)
    assert expected.any()
    assert_allclose(floats[2 * n_probes :], expected.ravel(), rtol=1e-5)
