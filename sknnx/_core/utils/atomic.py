"""Methods that either succeed or change nothing, and queries that they cannot disturb.

A method that changes an estimator runs on a copy, whose attributes then replace the
estimator's in one step. Such methods take turns, so each starts from the last one's
result. A query keeps the attributes that it started with, and never waits.
"""

from __future__ import annotations

import os
import threading
import weakref
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from sklearn.utils import get_tags
from sklearn.utils.metaestimators import available_if

Method = TypeVar("Method", bound=Callable[..., Any])

# By the estimator's id, and not in its state, so that no copy or pickle has one. A forked
# child drops them all, as the threads that held them are gone.
_locks: dict[int, threading.RLock] = {}
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_locks.clear)


def shallow_copy(estimator: Any) -> Any:
    copy = object.__new__(type(estimator))
    vars(copy).update(vars(estimator))
    return copy


def unfitted_copy(estimator: Any) -> Any:
    """A shallow copy without the public fitted attributes."""
    copy = object.__new__(type(estimator))
    state = vars(estimator).copy()
    vars(copy).update(item for item in state.items() if item[0][-1] != "_")
    return copy


def _lock_of(estimator: Any) -> threading.RLock:
    key = id(estimator)
    if key not in _locks:
        weakref.finalize(estimator, _locks.pop, key, None).atexit = False
    return _locks.setdefault(key, threading.RLock())  # One step: racing threads agree.


def _on_a_draft(method: Method, make_draft: Callable[[Any], Any]) -> Method:
    @wraps(method)
    def wrapper(self: Any, /, *args: Any, **kwargs: Any) -> Any:
        with _lock_of(self):
            before = vars(self).copy()
            draft = make_draft(self)
            result = method(draft, *args, **kwargs)
            # Plain assignments, such as that of `set_output`, do not wait for a turn.
            for name, value in vars(self).copy().items():
                if name not in before or before[name] is not value:
                    vars(draft)[name] = value
            self.__dict__ = vars(draft)
        return self if result is draft else result

    return cast(Method, wrapper)


def atomic(fit: Method) -> Method:
    """Run ``fit`` on an unfitted copy, and take over its state only if it ends well."""
    return _on_a_draft(fit, unfitted_copy)


def atomic_update(update: Method) -> Method:
    """Like `atomic`, for a method that carries on from the fitted state."""
    return _on_a_draft(update, shallow_copy)


def on_snapshot(query: Method) -> Method:
    """Run ``query`` on a view that atomic methods on other threads do not change."""

    @wraps(query)
    def wrapper(self: Any, *args: Any, **kwargs: Any) -> Any:
        view = object.__new__(type(self))
        view.__dict__ = self.__dict__
        return query(view, *args, **kwargs)

    return cast(Method, wrapper)


def _can_grow(estimator: Any) -> bool:
    if get_tags(estimator).input_tags.pairwise:
        raise AttributeError(
            'metric="precomputed" cannot take more rows. Fit on the larger matrix.'
        )
    return True


def atomic_partial_fit(partial_fit: Method) -> Method:
    """An `atomic_update` that, as scikit-learn expects, is absent where it cannot work."""
    return cast(Method, available_if(_can_grow)(atomic_update(partial_fit)))
