"""The rows in which a factor is missing, by R's rules.

A missing value usually makes the whole factor missing. It does not where the result is settled without it, as
in is.na(x), x %in% c(1, 2), pmax(x, 0, na.rm = TRUE), ifelse(t > 0, x, 0) and x > 0 | t > 0.
"""

from collections.abc import Mapping
from functools import reduce

import numpy as np

from longcart._common.arrays import Array
from longcart._common.column import Column
from longcart.formula import categories, functions, transforms
from longcart.formula.contrasts import CONTRASTS
from longcart.formula.expression import Apply, Earlier, Expression, Read, explained, run, value_of
from longcart.formula.factor import from_column
from longcart.formula.functions import numbers
from longcart.formula.parsing import Call, parse, walk

# The functions that may have a value where one of their arguments has none.
_FORGIVING = {"%in%", "in", "pmax", "pmin", "ifelse", "np.where", "&", "|"}
# The functions that can be learnt from columns with blanks.
_ROW_BY_ROW = {*functions.TYPED, *categories.LEARNING, *CONTRASTS, "c", "[]", ":", "seq", "ave"}


def may_forgive(text: str) -> bool:
    """Tell whether a factor, not yet learnt, may have a value in rows that lack one of its columns.

    One that learns from a whole column, as scale(x) and mean(x) do, needs that column complete. So does one
    that calls a function of the user's.
    """
    calls = {node.function for node in walk(parse(text)) if isinstance(node, Call)}
    return bool(calls & _FORGIVING) and calls <= _ROW_BY_ROW


def missing_rows(factor: Expression, columns: Mapping[str, Column], is_response: bool = False) -> Array:
    """Tell in which rows a factor is missing.

    A response is missing wherever one of its columns is, unless it asks is.na() of that column. An outcome
    that was not recorded must not pass for one that did not occur.
    """
    asked = factor.given_to("is.na")
    blank = {}
    for name in factor.columns():
        values = columns[name].values
        blank[name] = np.zeros(len(values), dtype=bool) if name in asked else np.isnan(values)
    anywhere = reduce(np.logical_or, blank.values())
    calls = {call.function for call in factor.calls()}
    needs_whole_columns = factor.own or calls & set(transforms.APPLIED)
    if is_response or needs_whole_columns or not anywhere.any() or not calls & _FORGIVING:
        return anywhere
    return _through_steps(factor, columns, blank)


def _through_steps(factor: Expression, columns: Mapping[str, Column], blank: Mapping[str, Array]) -> Array:
    """Follow the columns' `blank` rows through a factor's steps, to those in which the last is missing."""
    values: list[object] = []
    missing: list[Array] = []
    with explained(factor.text, {}):
        for step in factor.steps:
            if isinstance(step, Read):
                values.append(from_column(columns[step.column]))
                missing.append(blank[step.column])
            else:
                missing.append(_after(step, values, missing))
                values.append(run(step, values, {}))
    return missing[-1]


def _after(step: Apply, values: list[object], missing: list[Array]) -> Array:
    """Tell where a step's value is missing, given the earlier steps' values and where those are missing."""
    nowhere = np.zeros_like(missing[0])
    lacks = [missing[item.step] if isinstance(item, Earlier) else nowhere for item in step.arguments]

    def truth(k: int) -> Array:
        (value,) = numbers(value_of(step.arguments[k], values))
        return value != 0

    if step.function == "in":
        return nowhere
    if step.function in ("pmax", "pmin") and step.options.get("na_rm"):
        return reduce(np.logical_and, lacks)
    if step.function in ("ifelse", "np.where") and len(lacks) == 3 and truth(0).ndim < 2:
        return lacks[0] | np.where(truth(0), lacks[1], lacks[2])
    if step.function in ("&", "|") and max(truth(0).ndim, truth(1).ndim) < 2:
        deciding = step.function == "|"  # TRUE | NA is TRUE, and FALSE & NA is FALSE.
        decides = [~lacks[k] & (truth(k) == deciding) for k in (0, 1)]
        return (lacks[0] | lacks[1]) & ~decides[0] & ~decides[1]
    return reduce(np.logical_or, (missing[k] for k in step.inputs))
