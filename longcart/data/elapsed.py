"""Turning a model's dates and durations into numbers: the time since each subject's first visit."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np

from longcart._common.arrays import Array
from longcart._common.column import DURATION, NUMBER, Column
from longcart._common.errors import LongCARTError, count, examples, warn
from longcart.data.subjects import DAYS, Subjects, is_temporal
from longcart.data.wanted import Wanted
from longcart.formula.design import Undefined

_MILLISECOND = 1e-3 / 86_400  # In days.


def to_elapsed(
    columns: Mapping[str, Column], subjects: Subjects, wanted: Wanted, unit: str | None
) -> tuple[dict[str, Column], dict[str, Array]]:
    """Give the columns with dates and durations as `unit`s since the first visit, and those first visits.

    A duration that is an exposure is a length of time, and so only changes its unit.
    """
    converted = dict(columns)
    temporal = [column for column in columns.values() if is_temporal(column)]
    if unit is None:
        for column in temporal:
            if column.name in wanted.many:  # One that only orders the visits can stay as it is.
                raise _needs_unit(column, wanted)
        return converted, {}
    if not temporal and wanted.is_refit:
        raise LongCARTError(
            f"The tree was grown on dates or durations, which it counted in {unit}, and these data have "
            "numbers in their place. Give those columns as the tree had them."
        )
    if not temporal:
        raise LongCARTError(
            f"time_unit={unit!r} converts dates and durations, but neither time= nor the formula names "
            "one. If time is already a number, leave it out. If it is text, convert the column with "
            "pandas.to_datetime() or pandas.to_timedelta()."
        )
    origins = {}
    for column in temporal:
        name = column.name
        if _is_length(column, wanted):
            converted[name] = Column(name, NUMBER, column.values / DAYS[unit])
            continue
        origins[name] = subjects.lowest(column.values)
        _note_late_starts(column, origins[name], unit)
        days = column.values - subjects.spread(origins[name])
        converted[name] = Column(name, NUMBER, days / DAYS[unit])
        _check_time_passes(converted[name], subjects, unit)
    _check_one_clock(origins, wanted, unit)
    return converted, origins


def _check_one_clock(origins: Mapping[str, Array], wanted: Wanted, unit: str) -> None:
    """Each column counts from its own earliest value, which loses the gap between two that start apart."""
    for first, second in combinations(origins, 2):
        if not (np.abs(origins[first] - origins[second]) > 1e-9).any():
            continue
        problem = (
            f"time_unit counts {first!r} and {second!r} each from its own earliest value in a subject, and "
            "those differ, so the time between the two columns is lost."
        )
        gap = f"(data[{first!r}] - data[{second!r}]) / pandas.Timedelta(days={DAYS[unit]:g})"
        for text, names in wanted.by_factor.items():
            if first in names and second in names:
                raise LongCARTError(f"{problem} For {text}, add a column such as {gap}, and use that.")
        if first in wanted.many or second in wanted.many:
            warn(f"{problem} If it matters, add a column such as {gap}, and use that.")


def at_first_visit(error: Undefined, origins: Mapping[str, Array], unit: str | None) -> Undefined:
    """Give an error its true cause, if a factor fails at the 0 that the conversion itself has made."""
    name = next((name for name in error.zeros if name in origins), None)
    if name is None or unit is None:
        return error
    return Undefined(
        f"{error.problem} time_unit counts {name!r} from each subject's first visit, where it is then 0. To "
        "count from another start, add the time since that start as a column of numbers. For a duration, "
        f"that is data[{name!r}] / pandas.Timedelta(days={DAYS[unit]:g}).",
        error.problem,
    )


def _is_length(column: Column, wanted: Wanted) -> bool:
    return column.kind == DURATION and column.name in wanted.exposures


def _note_late_starts(column: Column, first: Array, unit: str) -> None:
    """Warn of durations that may already count from a baseline before the `first` visit."""
    if column.kind != DURATION:
        return
    n_late = int((np.abs(first) > 1e-9).sum())
    if n_late:
        warn(
            f"{column.name!r} holds durations that do not start at 0 for {count(n_late, 'subject')}, and "
            "time_unit counts from each subject's first visit. If they already count from baseline, leave "
            f"out time_unit and use data[{column.name!r}] / pandas.Timedelta(days={DAYS[unit]:g})."
        )


def _check_time_passes(elapsed: Column, subjects: Subjects, unit: str) -> None:
    longest = np.nanmax(elapsed.values, initial=0.0)
    if 0 < longest * DAYS[unit] < _MILLISECOND:
        raise LongCARTError(
            f"All of a subject's values of {elapsed.name!r} lie within a millisecond, as when plain numbers "
            "are converted with no unit. Leave them as numbers, and leave out time_unit."
        )
    has_repeat_visits = len(subjects) < len(subjects.of_row)
    if longest == 0 and has_repeat_visits:
        raise LongCARTError(
            f"Column {elapsed.name!r} is the same at all of a subject's visits, so time since the first "
            "would always be 0. Convert it to a number yourself, or use it in patvars."
        )


def _needs_unit(column: Column, wanted: Wanted) -> LongCARTError:
    shown = examples(map(column.show, column.values[~np.isnan(column.values)]), 1)
    problem = f"Column {column.name!r} holds {column.kind}s (e.g. {shown}), and the formula needs numbers."
    as_number = f"data[{column.name!r}] / pandas.Timedelta(days=1)"
    if wanted.is_refit:
        return LongCARTError(f"{problem} Convert it to numbers, in the unit that the tree was grown with.")
    if _is_length(column, wanted):
        return LongCARTError(
            f"{problem} For the exposure in days, use {as_number}. Or pass time_unit= one of "
            f"{examples(DAYS, 4)}, which converts any dates of visits too."
        )
    remedy = f"Pass time_unit= one of {examples(DAYS, 4)} to use the time since each subject's first visit."
    if column.kind == DURATION:
        remedy += f" If it is not the time of the visit, use {as_number} instead."
    return LongCARTError(f"{problem} {remedy}")
