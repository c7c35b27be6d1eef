"""Methods that either succeed or change nothing, and queries that they cannot disturb.

A method that changes an estimator runs on a copy, whose attributes then replace the
estimator's in one step. A query keeps the attributes that it started with.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from sklearn.utils import get_tags
from sklearn.utils.metaestimators import available_if

Method = TypeVar("Method", bound=Callable[..., Any])


def shallow_copy(estimator: Any) -> Any:
    copy = object.__new__(type(estimator))
    vars(copy).update(vars(estimator))
    return copy


def unfitted_copy(estimator: Any) -> Any:
    """A shallow copy without the public fitted attributes."""
    copy = object.__new__(type(estimator))
    vars(copy).update(item for item in vars(estimator).items() if item[0][-1] != "_")
    return copy


def _on_a_draft(method: Method, make_draft: Callable[[Any], Any]) -> Method:
    @wraps(method)
    def wrapper(self: Any, *args: Any, **kwargs: Any) -> Any:
        draft = make_draft(self)
        result = method(draft, *args, **kwargs)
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
