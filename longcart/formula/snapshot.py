"""Keeping a function of the user's as it was at the time of the fit."""

import copy
from collections.abc import Callable
from types import CellType, CodeType, FunctionType
from typing import Any

import numpy as np

_CONSTANTS = (int, float, list, tuple, dict, np.number, np.ndarray)


def snapshot(function: Callable[..., Any]) -> Callable[..., Any]:
    """Give a function its own copy of the outside constants that it reads, such as a loop's knot.

    Otherwise a later change to one of them would change the predictions, and not the coefficients.
    """
    is_installed = isinstance(function, FunctionType) and "site-packages" in function.__code__.co_filename
    if not isinstance(function, FunctionType) or is_installed:  # A library's constants do not change.
        return function
    outside = function.__globals__
    names = {name: outside[name] for name in _names_in(function.__code__) if name in outside}
    try:
        enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
    except ValueError:  # One of them has no value yet.
        return function
    if not any(isinstance(value, _CONSTANTS) for value in [*names.values(), *enclosed]):
        return function
    kept = FunctionType(
        function.__code__,
        {"__name__": function.__module__} | {name: _copied(value) for name, value in names.items()},
        function.__name__,
        function.__defaults__,
        tuple(CellType(_copied(value)) for value in enclosed),
    )
    kept.__kwdefaults__ = function.__kwdefaults__
    kept.__qualname__ = f"<snapshot>.{function.__name__}"  # So that pickle does not look it up by name.
    return kept


def _copied(value: object) -> object:
    return copy.copy(value) if isinstance(value, _CONSTANTS) else value


def _names_in(code: CodeType) -> list[str]:
    """List the outside names that some code may read, with those of any functions within it."""
    inner = [constant for constant in code.co_consts if isinstance(constant, CodeType)]
    return [*code.co_names, *(name for own in inner for name in _names_in(own))]
