"""Progress on standard error, with an estimate of the time left."""

import sys
import threading
import time


class Progress:
    """One line for one stage of work, rewritten as the stage advances."""

    def __init__(self, label: str, total: int):
        self.label, self.total, self.done = label, total, 0
        self._started = time.monotonic()
        self._shown = -float("inf")
        self._lock = threading.Lock()

    def advance(self, count: int) -> None:
        with self._lock:
            if self.done == self.total:
                return
            self.done = min(self.done + count, self.total)
            elapsed = time.monotonic() - self._started
            if self.done == self.total:
                self._show(f"done in {elapsed:.1f} s, 0 s left", "\n")
            elif self.done and elapsed > self._shown + 0.25:
                self._shown = elapsed
                self._show(f"about {elapsed * (self.total / self.done - 1):.0f} s left")

    def _show(self, timing: str, end: str = "") -> None:
        line = f"[sknnx] {self.label}: {self.done / self.total:4.0%}, {timing}"
        print(f"\r{line:<70}", end=end, file=sys.stderr, flush=True)
