"""Checks on the arguments of public functions. Each returns the value as a plain Python type, or raises."""

import math
import numbers
import secrets
from collections.abc import Collection
from typing import TypeGuard, TypeVar

import numpy as np

from longcart._common.errors import LongCARTError, suggestion

Seed = int | np.random.Generator | None
Option = TypeVar("Option")


def choice(name: str, value: object, options: Collection[Option]) -> Option:
    """Return the option that a value equals. The types must agree too, so 1 does not pass for True."""
    for option in options:
        if isinstance(value, type(option)) and value == option:
            return option
    hint = suggestion(value, [option for option in options if isinstance(option, str)])
    raise LongCARTError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.{hint}")


def flag(name: str, value: object) -> bool:
    """Check for True or False."""
    if not isinstance(value, bool | np.bool_):
        raise LongCARTError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def number(name: str, value: object, low: float = -math.inf, high: float = math.inf) -> float:
    """Check for a number from `low` to `high`, both included."""
    if not _is_real(value) or not low <= value <= high:
        raise LongCARTError(f"{name} must be a number{_between(low, high)}, not {value!r}.")
    return float(value)


def whole(name: str, value: object, low: int, high: float = math.inf) -> int:
    """Check for a whole number from `low` to `high`, both included. 3.0 passes for 3."""
    if not _is_real(value) or not low <= value <= high or not float(value).is_integer():
        raise LongCARTError(f"{name} must be a whole number{_between(low, high)}, not {value!r}.")
    return int(value)


def share(name: str, value: object, example: float) -> float:
    """Check for a number strictly between 0 and 1. The error suggests `example`."""
    if not _is_real(value) or not 0 < value < 1:
        raise LongCARTError(f"{name} must be above 0 and below 1, such as {example}, not {value!r}.")
    return float(value)


def inches(value: object) -> float | None:
    """Check the width of a figure, if one is given."""
    return None if value is None else number("width", value, 2, 100)


def column_name(name: str, value: object) -> str | None:
    """Check the name of one column, if one is given."""
    if value is None:
        return None
    if not isinstance(value, str | int | np.integer):
        raise LongCARTError(f"{name} must be the name of one column, not a {type(value).__name__}.")
    return str(value)


def seed(value: object) -> int:
    """Return a seed to record. Without one, a fresh seed is drawn, so that any result can be repeated."""
    if value is None:
        return secrets.randbits(32)
    if isinstance(value, np.random.Generator):
        return int(value.integers(2**32))
    return whole("seed", value, 0)


def progress(value: object) -> bool | str:
    """Check the setting of a progress bar."""
    options: tuple[bool | str, ...] = ("auto", True, False)
    return choice("progress", bool(value) if isinstance(value, np.bool_) else value, options)


def n_jobs(value: object) -> int | None:
    """Check a number of workers as joblib counts them, if one is given."""
    if value is None:
        return None
    if not isinstance(value, numbers.Integral) or value == 0:
        raise LongCARTError(f"n_jobs must be a number of workers, or -1 for one a core, not {value!r}.")
    return int(value)


def _is_real(value: object) -> TypeGuard[float]:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _between(low: float, high: float) -> str:
    """Word a range for a message."""
    if high < math.inf:
        return f" from {low:g} to {high:,.0f}"
    if low > -math.inf:
        return f" of at least {low:g}"
    return ""
