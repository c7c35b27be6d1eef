"""A limit on BLAS's threads that several threads can ask for at once."""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def _pools() -> Any:
    return ThreadpoolController().select(user_api="blas")


class _Limits:
    """BLAS's thread count is global, so the least of all standing requests holds."""

    def __init__(self) -> None:
        self._reset()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._reset)

    def _reset(self) -> None:
        self._lock = threading.Lock()
        self._requests: dict[object, int] = {}

    @contextmanager
    def __call__(self, n_threads: int) -> Iterator[None]:
        token = object()
        try:
            with self._lock:
                limiter = _pools().limit(limits=min([n_threads, *self._requests.values()]))
                if not self._requests:
                    self._first = limiter
                self._requests[token] = n_threads
            yield
        finally:
            with self._lock:
                if self._requests.pop(token, None) and not self._requests:
                    self._first.restore_original_limits()
                elif self._requests:
                    _pools().limit(limits=min(self._requests.values()))


limit_blas = _Limits()
