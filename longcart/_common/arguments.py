"""Checks on the arguments of public functions."""

import math
import numbers
import secrets
from collections.abc import Collection
from typing import Any

import numpy as np

from longcart._common.errors import LongCARTError, suggestion

Seed = int | np.random.Generator | None


def choice(name: str, value: Any, options: Collection[Any]) -> Any:
    for option in options:
        if isinstance(value, type(option)) and value == option:
            return option
    hint = suggestion(value, [option for option in options if isinstance(option, str)])
    raise LongCARTError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.{hint}")


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise LongCARTError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    if not _is_real(value) or not low <= value <= high:
        raise LongCARTError(f"{name} must be a number{_between(low, high)}, not {value!r}.")
    return float(value)


def whole(name: str, value: Any, low: int, high: float = math.inf) -> int:
    if not _is_real(value) or not low <= value <= high or not float(value).is_integer():
        raise LongCARTError(f"{name} must be a whole number{_between(low, high)}, not {value!r}.")
    return int(value)


def share(name: str, value: Any, example: float) -> float:
    if not _is_real(value) or not 0 < value < 1:
        raise LongCARTError(f"{name} must be above 0 and below 1, such as {example}, not {value!r}.")
    return float(value)


def column_name(name: str, value: Any) -> str | None:
    if value is not None and not isinstance(value, str | int):
        raise LongCARTError(f"{name} must be the name of one column, not a {type(value).__name__}.")
    return None if value is None else str(value)


def seed(value: Any) -> int:
    """A seed to record. Without one, a fresh seed is drawn, so that any result can be repeated."""
    if value is None:
        return secrets.randbits(32)
    if isinstance(value, np.random.Generator):
        return int(value.integers(2**32))
    return whole("seed", value, 0)


def progress(value: Any) -> bool | str:
    return choice("progress", value, ("auto", True, False))


def n_jobs(value: Any) -> int | None:
    if value is not None and (not isinstance(value, numbers.Integral) or value == 0):
        raise LongCARTError(f"n_jobs must be a number of workers, or -1 for one a core, not {value!r}.")
    return value if value is None else int(value)


def _is_real(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _between(low: float, high: float) -> str:
    if high < math.inf:
        return f" from {low:g} to {high:,.0f}"
    return f" of at least {low:g}" if low > -math.inf else ""


def inches(value: Any) -> float | None:
    return None if value is None else number("width", value, 2, 100)
