"""Checks of an estimator's parameters, with errors that say what was expected."""

from collections.abc import Collection
from math import inf
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from .resources import count_threads
from .threads import Workers


class ParameterError(ValueError, TypeError):
    """Of both kinds, as scikit-learn's is."""


def is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def check_count(name: str, value: Any, least: int = 1, or_auto: bool = False) -> int:
    if type(value) is int and value >= least:
        return value
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        other = ' or "auto"' if or_auto else ""
        raise ParameterError(
            f"{name} must be an integer of at least {least}{other}, got {value!r}."
        )
    return int(value)


def check_real(name: str, value: Any, least: float = -inf, or_auto: bool = False) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value) >= least:
        bound = f" of at least {least}" if least > -inf else ""
        other = ' or "auto"' if or_auto else ""
        raise ParameterError(f"{name} must be a number{bound}{other}, got {value!r}.")
    return float(value)


def check_fraction(name: str, value: Any) -> float:
    if not 0 < check_real(name, value) <= 1:
        raise ParameterError(f"{name} must be above 0 and at most 1, got {value!r}.")
    return float(value)


def check_chance(name: str, value: Any) -> float:
    if not 0 < check_real(name, value) < 1:
        raise ParameterError(f"{name} must be above 0 and under 1, got {value!r}.")
    return float(value)


def check_positive(name: str, value: Any, or_auto: bool = False) -> float:
    if not 0 < check_real(name, value, or_auto=or_auto) < inf:
        raise ParameterError(f"{name} must be finite and above 0, got {value!r}.")
    return float(value)


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ParameterError(f"{name} must be True or False, got {value!r}.")
    return bool(value)


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ParameterError(f"{name} must be one of {listed}; got {value!r}.")
    return value


def make_workers(n_jobs: Any, verbose: Any = False) -> Workers:
    if n_jobs is not None and (not isinstance(n_jobs, int | np.integer) or n_jobs == 0):
        raise ParameterError(
            f"n_jobs must be a non-zero integer or None, got {n_jobs!r}. "
            "Use -1 for all cores."
        )
    if not isinstance(verbose, int | np.integer | np.bool_):
        raise ParameterError(f"verbose must be True or False, got {verbose!r}.")
    return Workers(count_threads(n_jobs if n_jobs is None else int(n_jobs)), bool(verbose))


def draw_seed(random_state: Any) -> int:
    """One integer from which all of a fit's randomness follows."""
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31))
    try:
        return int(check_random_state(random_state).randint(2**31 - 1))
    except ValueError as error:
        raise ParameterError(
            "random_state must be None, an integer from 0 to 2**32 - 1, a RandomState "
            f"or a Generator, got {random_state!r}."
        ) from error


def keep_parameters(estimator: Any, arguments: dict[str, Any]) -> None:
    """Store a constructor's ``locals()`` as they are, as scikit-learn asks."""
    for name, value in arguments.items():
        if name not in ("self", "__class__"):
            setattr(estimator, name, value)
