"""The labels of a binary response: which is the event, which are blanks, and which are strays."""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from longcart._common.arrays import Array
from longcart._common.column import CATEGORY, NUMBER, Column, match
from longcart._common.errors import LongCARTError, count, examples, warn
from longcart.data import text
from longcart.formula.design import Design
from longcart.formula.factor import Factor, as_factor, spelling
from longcart.formula.names import labels_named
from longcart.formula.parsing import quoted

# Labels that say that an event did not occur, and labels that say that nobody knows.
NEGATIVE = re.compile(
    r"0|-|n|no|nein|non|nee|false|neg|negative|absent|none|never|normal|healthy|well|control|unaffected"
    r"|(no|not|non|without)\W.*"
)
LEADING_CODE = re.compile(r"^\(?\d+\W+(?=[a-z])")  # As in "2. No" and "(2) No".
UNKNOWN = re.compile(
    r"unk|unknown|not (known|done|assessed|recorded|available|applicable|reported)|don.?t know|do not know|dk"
    r"|refused|declined|no (answer|response|data)|unsure|uncertain|indeterminate|inconclusive|pending"
)


def events(name: str, value: Array | Factor, known: tuple[Any, ...]) -> tuple[Array, tuple[Any, ...]]:
    """Code a binary response as 1 for an event and 0 otherwise. Give its labels too, with the event last.

    `known` are the labels of an earlier fit, if there was one.
    """
    factor = as_factor(value).used()
    outcomes = known or _outcomes(name, factor, is_number=not isinstance(value, Factor))
    places = match(factor.levels, outcomes)
    if (places < 0).any() and _is_indicator(factor.levels) and not any(map(_is_numeral, outcomes)):
        warn(
            f"{name!r} had the labels {examples(outcomes)} in the fit, and now has numbers or booleans. 1 "
            f"and True were read as {outcomes[-1]!r}. To be safe, use the same labels."
        )
        places = np.array(factor.levels, dtype=int)
    if (places < 0).any():
        strays = [level for level, place in zip(factor.levels, places, strict=True) if place < 0]
        raise LongCARTError(
            f"{name!r} has {examples(strays)}, but the model was fitted with the two labels "
            f"{examples(outcomes)}. Recode those rows with the same labels, or with None if they are missing."
        )
    return factor.by_level(places, np.nan), outcomes


def _is_indicator(levels: tuple[Any, ...]) -> bool:
    return set(levels) <= {0, 1}


def _is_numeral(label: object) -> bool:
    return not isinstance(label, str) or bool(text.PLAIN.fullmatch(label.strip()))


def _outcomes(name: str, factor: Factor, is_number: bool) -> tuple[Any, ...]:
    """Give the labels of a response that is read for the first time, or say why it is not binary."""
    levels = factor.levels
    if len(levels) > 2:
        raise _too_many_labels(name, factor, is_number)
    if not is_number:
        return levels
    if _is_indicator(levels):
        return (0, 1)
    values = [spelling(level) for level in levels]
    choices = [f"I({quoted(name)} == {value})" for value in values]
    raise LongCARTError(
        f"A binomial response is 0 or 1, but {name!r} is {' or '.join(values)}. Say which value is the "
        f"event, as in {' or '.join(choices)}."
    )


def _too_many_labels(name: str, factor: Factor, is_number: bool) -> LongCARTError:
    levels = factor.levels
    if is_number and all(0 <= level <= 1 for level in levels) and len(levels) > 3:
        return LongCARTError(
            f"A binomial response is 0 or 1, but {name!r} holds shares, such as "
            f"{next(level for level in levels if 0 < level < 1):.3g}. For shares of several trials, write "
            "cbind(successes, failures)."
        )
    rows = np.bincount(factor.codes, minlength=len(levels))
    commonest = np.argsort(-rows, kind="stable")
    found = ", ".join(f"{examples([levels[k]])} in {count(int(rows[k]), 'row')}" for k in commonest[:6])
    if not is_number and len({text.folded(str(level)) for level in levels}) < len(levels):
        remedy = f"Some differ only in case, spaces or encoding: merge them with {text.TIDY}."
    else:
        rarest = levels[commonest[-1]]
        stray = next(filter(_means_unknown, levels), rarest)
        remedy = (
            "Correct any that is mistyped. Make any that means missing a blank, as with "
            f"data.replace({{{name!r}: {{{stray!r}: None}}}}). If all that are left are true outcomes, put "
            "them in two groups in a new column."
        )
    if is_number:
        return LongCARTError(
            f"A binomial response is 0 or 1, but {name!r} is also {examples(sorted(set(levels) - {0, 1}))}. "
            f"It has {found}. {remedy} For shares of several trials, write cbind(successes, failures)."
        )
    return LongCARTError(
        f"A binomial response has two labels, but {name!r} has {len(levels):,}: {found}. {remedy}"
    )


def _means_unknown(label: object) -> bool:
    return isinstance(label, str) and bool(UNKNOWN.fullmatch(text.folded(label)))


def negative_event(name: str, outcomes: tuple[Any, ...]) -> list[str]:
    """Give a warning if the event is a label such as "No", which comes last only by the labels' order."""
    other, event = (LEADING_CODE.sub("", text.folded(spelling(label))) for label in outcomes)
    is_negative = NEGATIVE.fullmatch(event) or (other, event) == ("t", "f")
    if not is_negative or NEGATIVE.fullmatch(other):
        return []
    return [
        f"The event of {name!r} is {outcomes[1]!r}, as it is the later of its two labels, so all "
        f"probabilities and odds are those of {outcomes[1]!r}. For the other, write I({quoted(name)} == "
        f"{outcomes[0]!r})."
    ]


def without_blanks(column: Column, named: Collection[object]) -> Column:
    """Read labels such as "." and "NA" in a response as missing, unless the formula has `named` them."""
    if column.kind != CATEGORY:
        return column
    meant = list(named)
    if "+" in column.levels:  # Beside a plus, a dash is a negative result.
        meant += ["-", "–"]
    markers = [
        level for level in column.levels if isinstance(level, str) and text.MARKER.fullmatch(level.strip())
    ]
    blanks = [marker for marker in markers if marker not in meant]
    if not blanks:
        return column
    levels = tuple(level for level in column.levels if level not in blanks)
    places = column.places(levels)
    if (places < 0).any():
        warn(
            f"Column {column.name!r} has {examples(blanks)} in {count(int((places < 0).sum()), 'row')}, "
            "which was read as missing."
        )
    return replace(column, values=np.where(places < 0, np.nan, places), levels=levels)


def response_levels(design: Design, columns: Mapping[str, Column]) -> dict[str, tuple[Any, ...]]:
    """Give the labels of each column that the response compares with one of them."""
    named = labels_named(design.response)
    compared = sorted(design.factors[design.response].compared())
    levels = {name: _compared_levels(columns[name], named) for name in compared}
    return {name: labels for name, labels in levels.items() if labels}


def _compared_levels(column: Column, named: Collection[object]) -> tuple[Any, ...]:
    """Give the labels of a column that the response compares with the `named` ones, as in I(b == "yes").

    Any other label counts as no event, so later data must have no others. Measurements have no labels.
    """
    if column.kind == NUMBER:
        distinct = np.unique(column.values[~np.isnan(column.values)])
        return tuple(map(column.show, distinct)) if len(distinct) == 2 else ()
    doubtful = [level for level in column.levels if _means_unknown(level) and level not in named]
    if doubtful:
        warn(
            f"Column {column.name!r} has {examples(doubtful)}, which the response counts as an outcome. If "
            f"it means missing, use data.replace({{{column.name!r}: {{{doubtful[0]!r}: None}}}})."
        )
    return column.levels


def check_labels(design: Design, column: Column) -> None:
    """Refuse a label that the fit never saw, in a column that the response compares with a label."""
    known = design.response_levels.get(column.name)
    if not known:
        return
    strays = np.unique(column.values[column.places(known) < 0])
    if len(strays):
        raise LongCARTError(
            f"Column {column.name!r} has {examples(map(column.show, strays))}, but the model was fitted with "
            f"{examples(known, 8)}, so {design.response_label} cannot tell whether that is an event. Recode "
            "those rows with the same labels."
        )
