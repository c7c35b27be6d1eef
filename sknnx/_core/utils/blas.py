"""A limit on BLAS's threads that several threads can ask for at once.

Most builds of BLAS have one thread count for the whole process. So the least of all
standing requests holds, and the last one to end puts back the count that it found.
threadpoolctl's own limits cannot overlap like that, so it only finds the libraries.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import threadpoolctl

# From this version on, threadpoolctl sets a count for one thread where a library has one.
_SETS_LOCALLY = tuple(map(int, threadpoolctl.__version__.split(".")[:2])) >= (3, 7)


@cache
def _libraries() -> list[Any]:
    found = threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers
    return [library for library in found if library.get_num_threads()]


def _has_a_count_per_thread(library: Any) -> bool:
    layer = getattr(library, "threading_layer", None)
    return _SETS_LOCALLY and (
        library.internal_api == "mkl"
        or (library.internal_api == "openblas" and layer == "openmp")
    )


class _ThreadCount:
    """One library's count, and the requests that stand on it, each with its thread."""

    def __init__(self, library: Any):
        self.library = library
        self.requests: dict[tuple[int, object], int] = {}
        self.original = self.imposed = library.get_num_threads()

    def apply(self) -> None:
        current = self.library.get_num_threads()
        if current != self.imposed:  # Other code has set it since, and means it to last.
            self.original = current
        self.imposed = min([self.original, *self.requests.values()])
        if self.imposed != current:
            # In threadpoolctl 3.8, `set_num_threads` makes its first caller OpenBLAS's
            # owner, and does nothing on other threads. We need it to work on all of them,
            # and must not take it from other code.
            public = self.library.set_num_threads
            getattr(self.library, "_real_set_num_threads", public)(self.imposed)


class _Limits:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._counts: dict[tuple[int, int | None], _ThreadCount] = {}
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._forget_other_threads)

    @contextmanager
    def __call__(self, n_threads: int) -> Iterator[None]:
        """Within this block, BLAS has at most so many threads. It never gains any."""
        request = (threading.get_ident(), object())
        try:
            with self._lock:
                for library in _libraries():
                    scope = request[0] if _has_a_count_per_thread(library) else None
                    count = self._counts.setdefault(
                        (id(library), scope), _ThreadCount(library)
                    )
                    count.requests[request] = n_threads
                    count.apply()
            yield
        finally:
            with self._lock:
                self._withdraw(request)

    def _withdraw(self, request: tuple[int, object]) -> None:
        for key, count in list(self._counts.items()):
            if count.requests.pop(request, None) is not None:
                count.apply()
            if not count.requests:
                del self._counts[key]

    def _forget_other_threads(self) -> None:
        self._lock, survivor = threading.Lock(), threading.get_ident()
        self._counts = {k: c for k, c in self._counts.items() if k[1] in (None, survivor)}
        for request in {r for count in self._counts.values() for r in count.requests}:
            if request[0] != survivor:
                self._withdraw(request)


limit_blas = _Limits()
