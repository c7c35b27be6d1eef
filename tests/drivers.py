"""Build a C test driver for each architecture, and run it natively or under qemu."""

import fcntl
import os
import platform
import shutil
import subprocess
from functools import cache
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
KERNELS = ROOT / "sknnx/_core/kernels"
NATIVE = {"arm64": "aarch64", "AMD64": "x86_64"}.get(platform.machine(), platform.machine())
LEVELS = {
    "x86_64": ["portable", "avx2", "avx512"],
    "aarch64": ["portable", "neon", "neon-dotprod"],
}
TARGETS = [(machine, level) for machine in LEVELS for level in LEVELS[machine]]


def unavailable(reason):
    (pytest.fail if os.environ.get("SKNNX_REQUIRE_QEMU") else pytest.skip)(reason)


def _compile(command, target):
    """Only the first of xdist's workers to need it does the work."""
    with open(f"{target}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not target.exists():
            subprocess.run([*command, "-o", target], check=True)
    return target


@cache
def _build(machine, sources):
    is_native = machine == NATIVE
    compiler = ["cc"] if is_native else [f"{machine}-linux-gnu-gcc", "-static"]
    emulator = [] if is_native else [f"qemu-{machine}", "-cpu", "max"]
    for tool in compiler[:1] + emulator[:1]:
        if not shutil.which(tool):
            unavailable(f"{tool} is not installed; .ci/run names its package.")
    flags = ["-O3", "-ffp-contract=off", "-Wall", "-Wextra", "-Werror", f"-I{KERNELS}"]

    def place(source, suffix):
        name = "-".join([machine, *source.with_suffix(suffix).relative_to(ROOT).parts])
        return Path(os.environ["SKNNX_TEST_FOLDER"], name)

    objects = [
        _compile([*compiler, *flags, "-c", source], place(source, ".o"))
        for source in (*sources, *KERNELS.glob("*.c"))
    ]
    command = [*emulator, _compile([*compiler, *objects, "-lm"], place(sources[0], ""))]
    return command, subprocess.check_output(command, text=True).split()


def driver(machine, level, *sources):
    """A function ``run(kernel, sizes, *arrays)`` that returns the driver's output."""
    command, levels = _build(machine, sources)
    if level not in levels:
        # No emulator stands in for AVX-512.
        excuse = pytest.skip if level == "avx512" else unavailable
        excuse(f"This processor cannot run {level}.")

    def run(kernel, sizes, *arrays):
        numbers = map(str, [*sizes, 0, 0, 0])
        data = b"".join(array.tobytes() for array in arrays)
        return subprocess.check_output([*command, level, kernel, *numbers], input=data)

    return run
