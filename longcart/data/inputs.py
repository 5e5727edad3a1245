"""Which columns a formula reads, and how a later table's labels are matched with the first one's."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from longcart._common.column import CATEGORY, Column
from longcart._common.errors import LongCARTError, examples, suggestion
from longcart.data.frame import Frame
from longcart.formula.design import Design
from longcart.formula.learning import Use, is_constant, look_up, uses


def columns_of(factors: list[str], frame: Frame, caller: Mapping[str, Any]) -> dict[str, Use]:
    """The columns that these factors read, each with what holds for all its uses."""
    found: dict[str, Use] = {}
    for factor in factors:
        named = uses(factor)
        for use in named:
            if use.name not in frame:
                value = look_up(use.name, caller)
                if _is_vector(use.name, value, frame):
                    frame.extra[use.name] = pd.Series(value)
                elif is_constant(use.name, value):
                    continue
                else:
                    raise frame.not_found(use.name, "The formula's")
            before = found.get(use.name, use)
            found[use.name] = Use(
                use.name, before.as_labels and use.as_labels, before.may_be_missing and use.may_be_missing
            )
        if not named:
            raise LongCARTError(
                f"{factor[:200]} in the formula reads no column. A column whose name is a number needs "
                "backticks, as in `3`."
            )
        if not any(use.name in frame for use in named):
            raise frame.not_found(named[0].name, "The formula's")
    return found


def _is_vector(name: str, value: Any, frame: Frame) -> bool:
    if not isinstance(value, list | np.ndarray | pd.Series | pd.Categorical) or len(value) != len(frame):
        return False
    if isinstance(value, pd.Series) and not value.index.equals(frame.index):
        raise LongCARTError(
            f"The formula uses your Series {name!r}, whose index is not that of the data. Add it as a column."
        )
    return np.ndim(value) == 1


def as_learnt(design: Design, column: Column) -> Column:
    """A column of categories under the labels that the fit knew. One that is compared may have no others."""
    known = design.levels.get(column.name)
    if not known:
        return column
    places = column.places(known)
    if not (places < 0).any():
        return Column(column.name, CATEGORY, places, known)
    if any(column.name in factor.compared() for factor in design.factors.values()):
        unseen = [column.show(value) for value in pd.unique(column.values[places < 0])]
        raise LongCARTError(
            f"Column {column.name!r} has {examples(unseen)}, but the model was fitted with the levels "
            f"{examples(known, 8)}. Recode or remove those rows.{suggestion(unseen[0], known)}"
        )
    return column
