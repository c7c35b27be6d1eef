import os
import sys
from pathlib import Path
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


def pytest_configure(config):
    if not hasattr(config, "workerinput"):  # xdist's workers inherit the variable.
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
