import os
import sys
from collections import defaultdict
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

# `python -m pytest` puts the checkout first on the path. Unless it was built in place,
# its uncompiled sources would shadow the installed package.
ROOT = Path(__file__).resolve().parents[1]
if not any(path.suffix in (".so", ".pyd") for path in ROOT.glob("sknnx/_core/simd.*")):
    sys.path[:] = [entry for entry in sys.path if Path(entry).resolve() != ROOT]

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--every-case",
        action="store_true",
        help="try each searcher on every combination of a test's other parameters",
    )


def _values_of(case):
    params = case.callspec.params
    return {(name, repr(params[name])) for name in params if name != "entry"}


def pytest_collection_modifyitems(config, items):
    """Try each searcher on every value of a test's parameters, in few combinations."""
    if config.getoption("--every-case"):
        return
    groups, spare = defaultdict(list), set()
    for item in items:
        if "entry" in item.fixturenames and len(item.callspec.params) > 2:
            groups[item.function, item.callspec.params["entry"].name].append(item)
    for (_, name), cases in groups.items():
        Random(name).shuffle(cases)  # Each searcher gets other combinations.
        values = {case: _values_of(case) for case in cases}
        untried = set().union(*values.values())
        while untried:
            untried -= values.pop(max(values, key=lambda case: len(values[case] & untried)))
        spare.update(values)
    config.hook.pytest_deselected(items=list(spare))
    items[:] = [item for item in items if item not in spare]


def pytest_configure(config):
    if not hasattr(config, "workerinput"):  # xdist's workers inherit the variables.
        os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")  # Or idle threads spin.
        folder = TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["SKNNX_TEST_FOLDER"] = folder.name


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def pytest_generate_tests(metafunc):
    from sknnx._core import simd

    if "level" in metafunc.fixturenames:
        metafunc.parametrize("level", simd.levels(), indirect=True)


@pytest.fixture
def level(request):
    """Run a test at each SIMD level of this machine."""
    from sknnx._core import simd

    before = simd.current_level()
    simd.use_level(request.param)
    yield request.param
    simd.use_level(before)
