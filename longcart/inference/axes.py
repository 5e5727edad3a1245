"""Reading the arguments that choose the axes of a grid: `at`, `by` and `of`."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from longcart._common.column import CATEGORY, NUMBER, match
from longcart._common.errors import LongCARTError, examples, suggestion
from longcart.fitted.tree import FittedTree
from longcart.inference.grid import MAX_POINTS, Axes, levels_of


def names_in(argument: str, value: object) -> list[str]:
    """Give the distinct names in an argument that takes none, one or a list of them."""
    if value is None:
        return []
    if isinstance(value, str):
        return [value]
    if isinstance(value, Iterable) and not isinstance(value, Mapping):
        names = list(value)
        if all(isinstance(name, str) for name in names):
            return list(dict.fromkeys(names))
    raise LongCARTError(f"{argument} must be the name of a variable, or a list of names, not {value!r}.")


def known_name(record: FittedTree, argument: str, name: object) -> str:
    """Check that a name is that of a variable of the mean. "time" stands for the time column."""
    design = record.design
    # A generalised model's mean over subjects depends on the columns that have a random slope too.
    known = design.reads(design.needs(random=not record.family.is_linear))
    time = record.source.typical.time
    if time and time not in known:
        known = [*known, time]
    if name == "time" and name not in known and time:
        return time
    if name not in known:
        hint = suggestion(name, known) or f" They are: {examples(known, 20) or 'none'}."
        if record.selection.several:
            hint += (
                f" That is the model of {record.design.response_label}. To ask about another alone, use "
                "response(name)."
            )
        raise LongCARTError(f"{argument} names {name!r}, which is not one of the model's variables.{hint}")
    return str(name)


def read_axes(record: FittedTree, at: object, spanned: Mapping[str, list[str]]) -> Axes:
    """Give the values in `at`, and every level of the variables that other arguments name.

    `spanned` holds those other names, by argument.
    """
    if at is None:
        at = {}
    if not isinstance(at, Mapping):
        raise LongCARTError(f"at must be a dict such as {{'age': 50}}, not a {type(at).__name__}.")
    given = {known_name(record, "at", name): values for name, values in at.items()}
    axes = {name: _values(record, name, values) for name, values in given.items()}
    for argument, names in spanned.items():
        for as_typed in names:
            name = known_name(record, argument, as_typed)
            axes.setdefault(name, levels_of(record, name))
            if not axes[name]:
                raise LongCARTError(
                    f"{argument} names {name!r}, which has no short list of levels. Choose its values, as in "
                    f"at={{{name!r}: [...]}}."
                )
    size = math.prod(map(len, axes.values()))
    if size > MAX_POINTS:
        raise LongCARTError(
            f"The grid would have {size:,} points, and the limit is {MAX_POINTS:,}. Give at fewer values."
        )
    return axes


def _values(record: FittedTree, name: str, given: object) -> list[Any]:
    """Check what `at` gives one variable, and list its distinct values as the model knows them."""
    values = _as_list(name, given)
    levels = levels_of(record, name)
    design, typical = record.design, record.source.typical
    takes_only_levels = name in design.categorical_inputs() or (name == typical.time and bool(typical.ticks))
    if levels and takes_only_levels:
        values = _as_levels(name, values, levels)
    elif design.inputs.get(name) != CATEGORY and not all(isinstance(value, int | float) for value in values):
        raise LongCARTError(f"at must give {name!r} numbers{_in_unit(record, name)}, not {examples(values)}.")
    return list(dict.fromkeys(values))


def _as_list(name: str, given: Any) -> list[Any]:
    """Make a list of Python's own scalars from one value or several."""
    if isinstance(given, range) and len(given) > MAX_POINTS:
        given = given[: MAX_POINTS + 1]  # It is still refused as too long, without filling the memory first.
    values = list(given) if pd.api.types.is_list_like(given) else [given]
    if not values or not all(pd.api.types.is_scalar(value) and not pd.isna(value) for value in values):
        raise LongCARTError(f"at must give {name!r} one value or a list of values, none of them missing.")
    return [value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value for value in values]


def _as_levels(name: str, values: list[Any], levels: list[Any]) -> list[Any]:
    places = match(values, levels)
    if (places < 0).any():
        stranger = values[places.argmin()]
        hint = suggestion(stranger, [level for level in levels if isinstance(level, str)])
        raise LongCARTError(
            f"at gives {name!r} the value {stranger!r}, which is not one of its levels "
            f"({examples(levels, 12)}).{hint}"
        )
    return [levels[k] for k in places]


def _in_unit(record: FittedTree, name: str) -> str:
    """Say, as a clause to append, how a column of dates or durations was turned into numbers."""
    unit = record.settings.reading.time_unit
    if unit and name in record.design.lengths:
        return f", in {unit}"
    if unit and record.design.inputs.get(name) != NUMBER:
        return f", counted in {unit} since the first visit"
    return ""
