"""Partitioning variables: one baseline value a subject, as integer codes."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from longcart._common import limits
from longcart._common.arrays import Array
from longcart._common.column import CATEGORY, NUMBER, Column, as_label
from longcart._common.errors import LongCARTError, count, examples, warn
from longcart._common.kinds import CONTINUOUS, MISSING, NOMINAL, ORDINAL
from longcart.data import text
from longcart.data.column import AS_LABELS, check_finite, read, unwidened
from longcart.data.doubts import note_missing_codes, stray_label
from longcart.data.frame import Frame
from longcart.data.subjects import Subjects, chronological
from longcart.formula import syntax
from longcart.formula.design import Design
from longcart.formula.parsing import unquote

_FIRST_IF_TRUE = 'If it is a true change, pass baseline="first" to use each subject\'s earliest value.'


@dataclass(frozen=True)
class Variable:
    """What a tree needs to know of a partitioning variable. `source` is the kind of its column."""

    name: str
    kind: str
    source: str
    levels: tuple[Any, ...] = ()
    unwidens: bool = True  # False in an older file, whose cutoffs are for the numbers exactly as they came.

    def label(self, value: float) -> Any:
        """What a number in a split stands for."""
        return as_label(self.source, value) if self.kind == CONTINUOUS else self.levels[int(value)]


@dataclass(frozen=True)
class Visits:
    """What it takes to find a subject's baseline value among its rows."""

    subjects: Subjects
    time: Column | None
    baseline: str
    index: pd.Index | None = None  # The rows' names, for messages.


@dataclass(frozen=True)
class Patvars:
    """The partitioning variables of the subjects used."""

    variables: tuple[Variable, ...]
    codes: Array  # (variables, subjects): places in the variable's scale, or MISSING
    scales: tuple[Array, ...]  # For each variable, the number that a split sees for each code.


def parse_patvars(patvars: object, frame: Frame) -> dict[str, bool]:
    """Give each variable's column, and whether it was wrapped in C()."""
    entries = _entries(patvars, frame)
    if not entries:
        raise LongCARTError(
            "patvars must name at least one column, as in patvars=['age', 'sex'] or 'age + sex'."
        )
    found: dict[str, bool] = {}
    for entry in entries:
        name, as_factor = _parse_entry(entry, frame)
        if name in found:
            raise LongCARTError(f"patvar {name!r} is given twice. List each variable once.")
        found[name] = as_factor
    return found


def _entries(patvars: object, frame: Frame) -> list[str]:
    """List the variables as they were typed. A table, or anything else that lists no names, has none."""
    if isinstance(patvars, str):
        return [patvars] if patvars in frame else syntax.split(patvars.strip().removeprefix("~"), "+")
    if isinstance(patvars, set | frozenset):
        return sorted(map(str, patvars))
    if not isinstance(patvars, Iterable) or hasattr(patvars, "columns"):
        return []
    return [str(entry) for entry in patvars]


def _parse_entry(entry: str, frame: Frame) -> tuple[str, bool]:
    if entry in frame:
        return entry, False
    wrapped = re.fullmatch(r"\s*(?:C|factor|as\.factor)\((.*)\)\s*", entry)
    name = unquote((wrapped[1] if wrapped else entry).strip())
    if name not in frame and re.search(r"[(,*:]", name):
        raise LongCARTError(
            f"patvar {name!r} is not a column of the data. patvars takes column names and C(name), in a "
            "list or joined by +. Add a derived variable to the data first; transforms that keep the "
            "order change nothing."
        )
    return name, wrapped is not None


def as_variable(column: Column, as_factor: bool, visits: Visits) -> tuple[Variable, Array, Array]:
    """Make a column a variable. Give its codes by subject too, and the number that a split sees for each."""
    name = column.name
    values = baseline_values(column, visits)
    distinct, codes = encode(values)
    if not as_factor and len(distinct) > 2:  # A code for missing can stand out only among other values.
        note_missing_codes(column.holding(values))
    if len(distinct) < 2:
        problem = "has the same value for every subject" if len(distinct) else "is missing for every subject"
        warn(f"patvar {name!r} {problem}, and was skipped.")

    if column.ordered and not as_factor:  # Unused levels stay, so that the rule can place them too.
        variable = Variable(name, ORDINAL, CATEGORY, column.levels)
        return variable, codes, distinct
    is_binary_number = column.kind == NUMBER and len(distinct) == 2
    is_nominal = as_factor or column.kind == CATEGORY or is_binary_number
    if not is_nominal:
        return Variable(name, CONTINUOUS, column.kind), codes, distinct
    labels = (column.show(value) for value in distinct)
    if len(distinct) > max(text.FEW, 0.9 * np.count_nonzero(codes != MISSING)):
        raise LongCARTError(
            f"patvar {name!r} looks like an id: it has {len(distinct):,} levels for "
            f"{count(len(values), 'subject')} (e.g. {examples(labels)}). Take it out of patvars, or merge "
            "its levels into groups."
        )
    if len(distinct) > limits.MAX_LEVELS:
        raise LongCARTError(
            f"patvar {name!r} has {len(distinct):,} levels (e.g. {examples(labels)}), and the limit is "
            f"{limits.MAX_LEVELS:,}. Merge its levels into groups."
        )
    return Variable(name, NOMINAL, column.kind, tuple(labels)), codes, np.arange(len(distinct), dtype=float)


def encode(values: Array) -> tuple[Array, Array]:
    """Give the distinct values in order, and each value's place among them or MISSING."""
    low, high = values.min(), values.max()
    if ((values == low) | (values == high)).all():  # Two values need no sorting.
        return np.array([low, high] if low < high else [low]), (values > low).view(np.int8)
    distinct, codes = np.unique(values, return_inverse=True)
    if np.isnan(distinct[-1]):
        return distinct[:-1], np.where(np.isnan(values), MISSING, codes)
    return distinct, codes


def baseline_values(column: Column, visits: Visits, remedy: str = "") -> Array:
    """Give each subject's one value, or NaN if they have none. Blanks in their other rows do not count.

    `remedy` replaces the usual advice about a value that changes within subjects.
    """
    subjects, values = visits.subjects, column.values
    # The usual case is quick: take any one row's value for each subject, and find that all the rest agree.
    some = np.empty(len(subjects) + 1)  # Rows with no id land in the extra slot.
    some[subjects.of_row] = values
    if np.array_equal(some.take(subjects.of_row), values):
        check_finite(Column(column.name, column.kind, some[:-1]))
        return some[:-1]

    check_finite(column)
    span = _span(column, subjects)
    if span.changes.any() and visits.baseline == "first":
        order = _order_of_visits(column.name, visits)
        values = _earliest_only(values, order, subjects)
        span = _span(column.holding(values), subjects)
        remedy = f"these rows tie for the earliest {order.name!r}: correct them, or keep one."
    if span.changes.any():
        raise _changing(column, visits, span, remedy)
    if (span.high > span.low).any():
        return _without_jitter(span.low, values, 2 * np.nanmax(span.high - span.low))
    return span.low


def _order_of_visits(name: str, visits: Visits) -> Column:
    order = None if visits.time is None else chronological(visits.time)
    if order is None:
        raise LongCARTError(
            f'patvar {name!r} changes within subjects, and baseline="first" needs to know which '
            "visit is first. Pass time= the name of a numeric, date or ordered categorical column."
        )
    return order


def _earliest_only(values: Array, order: Column, subjects: Subjects) -> Array:
    """Blank all but each subject's earliest rows that have a value. A row with no time comes last."""
    time = np.where(np.isnan(values), np.nan, np.nan_to_num(order.values, nan=np.inf))
    return np.where(time == subjects.spread(subjects.lowest(time)), values, np.nan)


@dataclass(frozen=True)
class _Span:
    """Each subject's lowest and highest value, and whether they differ by more than rounding explains."""

    low: Array
    high: Array
    changes: Array


def _span(column: Column, subjects: Subjects) -> _Span:
    low, high = subjects.lowest(column.values), subjects.highest(column.values)
    if column.kind != NUMBER or np.isnan(low).all():
        return _Span(low, high, high > low)
    # Single precision errs by 1e-7 of the value. A difference that is large for the variable, or one
    # between whole numbers, is a change however large the value.
    spread = np.nanmax(high) - np.nanmin(low)
    slack = np.minimum(3e-7 * np.abs(high), 1e-4 * spread) + 1e-12 * max(spread, np.nanmax(np.abs(high)))
    are_whole = (low == np.floor(low)) & (high == np.floor(high))
    return _Span(low, high, high - low > np.where(are_whole, 0.0, slack))


def _changing(column: Column, visits: Visits, span: _Span, remedy: str) -> LongCARTError:
    """Make the error for a variable that changes within subjects."""
    subjects = visits.subjects
    stray = "" if visits.index is None else stray_label(column, subjects.of_row, visits.index)
    if stray:
        return LongCARTError(f"patvar {stray} If it is mistyped, correct it. {_FIRST_IF_TRUE}")
    changed = np.flatnonzero(span.changes)
    k = changed[0]
    low, high = column.show(span.low[k]), column.show(span.high[k])
    if text.folded(str(low)) == text.folded(str(high)):
        remedy = f"if these are one level, merge them with {text.TIDY}."
    elif not remedy:
        remedy = 'pass baseline="first" to use each subject\'s earliest.'
    group = subjects.labels.name
    restarted = ""
    if ":" not in str(group):  # Otherwise the ids are read within their sites already.
        restarted = (
            " If different people share an id, as when ids start again in each site, write (1 | "
            f"site:{group}) in the formula instead."
        )
    return LongCARTError(
        f"patvar {column.name!r} changes within {count(len(changed), 'subject')} (e.g. {group} "
        f"{examples([subjects.labels[k]])}: {examples([low, high])}). Partitioning variables are baseline "
        f"values: {remedy}{restarted} If each row is another person, longcart cannot grow this tree: it "
        "parts whole subjects."
    )


def _without_jitter(by_subject: Array, by_row: Array, jitter: float) -> Array:
    """Give values that differ only by rounding their commonest form, so that ties stay ties."""
    distinct, counts = np.unique(by_row[~np.isnan(by_row)], return_counts=True)
    cluster = np.concatenate([[0], np.cumsum(np.diff(distinct) > jitter)])  # A wider gap starts a new one.
    order = np.lexsort((-counts, cluster))  # By cluster, and within each the commonest first.
    first_of_cluster = np.searchsorted(cluster[order], cluster)
    commonest = distinct[order[first_of_cluster]]
    return np.append(commonest, np.nan)[np.searchsorted(distinct, by_subject)]  # NaN sorts last.


def read_patvars(patvars: object, frame: Frame, designs: list[Design], visits: Visits) -> Patvars:
    """Read the partitioning variables that a call names. None may be a design's id or response."""
    names = parse_patvars(patvars, frame)
    for design in designs:
        response = design.factors[design.response].columns()
        if design.group in names:
            raise _refused(design.group, "the subject id", "")
        if len(response) == 1 and response[0] in names:
            raise _refused(
                response[0], "the response", " For its value at baseline, add a column that holds it."
            )
    codes = np.empty((len(names), len(visits.subjects)), dtype=np.int32)
    variables, scales = [], []
    for k, (name, as_factor) in enumerate(names.items()):
        series = frame.series(name, "patvar")
        column = read(name, series, AS_LABELS if as_factor else text.FEW, as_typed=True)
        if series.dtype.kind not in "iu":  # Whole numbers have no decimals to restore.
            column = unwidened(column)
        variable, codes[k], scale = as_variable(column, as_factor, visits)
        variables.append(variable)
        scales.append(scale)
    return Patvars(tuple(variables), codes, tuple(scales))


def _refused(name: str, role: str, advice: str) -> LongCARTError:
    return LongCARTError(
        f"patvar {name!r} is {role}, and a tree cannot be split on that. Take it out of patvars.{advice}"
    )
