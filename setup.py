"""Compile the Cython modules. All other settings are in pyproject.toml."""

import os
import sys
from pathlib import Path

import numpy
from Cython.Build import cythonize
from setuptools import Extension, setup

KERNELS = Path("sknnx/_core/kernels")
CHECKED = os.environ.get("SKNNX_BOUNDSCHECK") == "1"
# Fused multiply-adds would round differently from one instruction set to the next.
FLAGS = ["-O3", "-g0", "-ffp-contract=off", "-fno-math-errno"]
if sys.platform == "win32":
    FLAGS = ["/std:c11"]  # Without it, MSVC does not know `restrict`.
# Cython writes this module: the memoryview code that every other would compile again.
SHARED = Path("sknnx/_core/cython_shared.c")


def extension(source: Path) -> Extension:
    """A folder's C kernels are compiled into its ``simd`` module, and shared from there."""
    own = source.parent / "kernels"
    kernels = sorted(own.glob("*.c")) if source.stem.lstrip("_") == "simd" else []
    return Extension(
        ".".join(source.with_suffix("").parts),
        [path.as_posix() for path in (source, *kernels)],
        depends=[path.as_posix() for path in {*KERNELS.glob("*.h"), *own.glob("*.h")}],
        include_dirs=[
            *map(str, sorted(Path("sknnx").rglob("kernels"))),
            numpy.get_include(),
        ],
        define_macros=[("NPY_NO_DEPRECATED_API", "NPY_1_22_API_VERSION")],
        extra_compile_args=FLAGS,
    )


setup(
    ext_modules=cythonize(
        [extension(source) for source in (SHARED, *sorted(Path("sknnx").rglob("*.pyx")))],
        shared_utility_qualified_name=extension(SHARED).name,
        nthreads=os.cpu_count() if sys.platform == "linux" else 0,
        build_dir="build/checked" if CHECKED else "build/cython",
        compiler_directives={
            "language_level": 3,
            "annotation_typing": False,
            "auto_pickle": False,
            "boundscheck": CHECKED,
            "initializedcheck": CHECKED,
            "wraparound": False,
            "cdivision": True,
            "cpow": True,
        },
    ),
    options={"build_ext": {"parallel": os.cpu_count()}},
)
