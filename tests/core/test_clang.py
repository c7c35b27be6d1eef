"""Clang's headers and warnings are not GCC's, so it compiles every kernel too."""

import subprocess

import pytest
from drivers import FLAGS, LEVELS, ROOT, compiler_for


@pytest.mark.parametrize("machine", LEVELS)
def test_clang_compiles_every_kernel(machine, tmp_path):
    sources = sorted(ROOT.glob("sknnx/*/kernels/*.c"))
    command = [*compiler_for(machine, "clang"), *FLAGS, "-O0", "-c", *sources]
    subprocess.run(command, cwd=tmp_path, check=True)
