"""Chooses the SIMD level: the best instruction set that runs here, or ``SKNNX_SIMD``."""

import os

BLOCK = SK_BLOCK

cdef const sk_kernels* chosen


cdef const sk_kernels* current_kernels() noexcept nogil:
    return chosen


def levels() -> list[str]:
    """The levels that this processor can run, slowest first."""
    names = []
    while sk_level(len(names)) != NULL:
        names.append(sk_level(len(names)).name.decode())
    return names


def current_level() -> str:
    return chosen.name.decode()


def use_level(name: str) -> None:
    global chosen
    if name not in levels():
        raise ValueError(
            f"SKNNX_SIMD={name!r} is not a level that this processor can run. "
            f"Unset it, or choose from {', '.join(levels())}."
        )
    chosen = sk_level(levels().index(name))


use_level(os.environ.get("SKNNX_SIMD", "").strip().lower() or levels().pop())
