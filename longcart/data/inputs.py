"""Which columns a formula reads, and how a later table's labels are matched with the first one's."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from longcart._common.arrays import Array
from longcart._common.column import CATEGORY, Column, match
from longcart._common.errors import LongCARTError, examples, silence, suggestion
from longcart.data.averages import add_group_mean
from longcart.data.frame import Frame
from longcart.formula.design import Design
from longcart.formula.factor import from_column
from longcart.formula.learning import learn_factor
from longcart.formula.missing import may_forgive, missing_rows
from longcart.formula.names import Caller, Use, is_constant, look_up, uses


def columns_of(factors: list[str], frame: Frame, caller: Caller) -> dict[str, Use]:
    """Find the columns that these factors read. One is taken as labels only if every use takes it so.

    Means within groups, and vectors of the caller's, are added to the frame on the way.
    """
    found: dict[str, Use] = {}
    for factor in factors:
        named = uses(factor, caller)
        for use in named:
            _supply(use, frame, caller)
            if use.name in frame:
                before = found.get(use.name, use)
                found[use.name] = replace(use, as_labels=before.as_labels and use.as_labels)
        if not named:
            raise LongCARTError(
                f"{factor[:200]} in the formula reads no column. A column whose name is a number needs "
                "backticks, as in `3`. For a method such as .shift(), add its result to the data as a column."
            )
        if not any(use.name in frame for use in named):
            raise frame.not_found(named[0].name, "The formula's")
    return found


def _supply(use: Use, frame: Frame, caller: Caller) -> None:
    """Add the column that a name stands for, if the frame lacks it. Any other name must be a constant."""
    if use.mean_of:
        add_group_mean(frame, use.name, use.mean_of)
    if use.name in frame:
        return
    value = look_up(use.name, caller)
    if _is_vector(use.name, value, frame):
        frame.extra[use.name] = pd.Series(value)
    elif not is_constant(use.name, value):
        raise frame.not_found(use.name, "The formula's")


def lacking_rows(text: str, columns: Mapping[str, Column], caller: Caller, is_response: bool) -> Array:
    """Tell in which rows a factor that is not yet learnt will be missing."""
    own = [use for use in uses(text, caller) if use.name in columns]
    lacking = np.zeros(len(columns[own[0].name].values), dtype=bool)
    for use in own:
        if not use.may_be_missing:
            lacking |= np.isnan(columns[use.name].values)
    if is_response or not lacking.any() or not may_forgive(text):
        return lacking
    with silence():  # It is learnt again, from the rows that are used.
        values = {use.name: from_column(columns[use.name]) for use in own}
        factor = learn_factor(text, values, len(lacking), caller)[0]
    return missing_rows(factor, columns)


def _is_vector(name: str, value: object, frame: Frame) -> bool:
    """Tell whether a variable of the caller's has one value for each row of the frame."""
    if not isinstance(value, list | np.ndarray | pd.Series | pd.Categorical) or len(value) != len(frame):
        return False
    if isinstance(value, pd.Series) and not value.index.equals(frame.index):
        raise LongCARTError(
            f"The formula uses your Series {name!r}, whose index is not that of the data. Add it as a column."
        )
    return np.ndim(value) == 1


def as_learnt(design: Design, column: Column) -> Column:
    """Recode a column of categories with the levels that the fit knew.

    A column with other labels is left as it is. It is refused if the formula compares it, as a new label
    would silently count as unequal.
    """
    known = design.levels.get(column.name)
    if not known:
        return column
    places = column.places(known)
    if not (places < 0).any():
        return Column(column.name, CATEGORY, places, known, ordered=column.ordered and _agree(column, known))
    if any(column.name in factor.compared() for factor in design.factors.values()):
        unseen = [column.show(value) for value in pd.unique(column.values[places < 0])]
        raise LongCARTError(
            f"Column {column.name!r} has {examples(unseen)}, but the model was fitted with the levels "
            f"{examples(known, 8)}. Recode or remove those rows.{suggestion(unseen[0], known)}"
        )
    return column


def _agree(column: Column, known: tuple[object, ...]) -> bool:
    """Whether a column has those of its levels that the fit knew in the fit's order."""
    places = match(column.levels, known)
    return bool((np.diff(places[places >= 0]) > 0).all())
