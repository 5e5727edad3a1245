"""What a fit keeps of its data in aggregate: enough for tables, curves and means, with no subject's rows."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from longcart._common.arrays import Array
from longcart._common.column import CATEGORY, Column
from longcart._common.kinds import CONTINUOUS
from longcart.data.patvars import Variable
from longcart.data.subjects import chronological
from longcart.fitted.course import Course
from longcart.fitted.dependence import FEW_VALUES, changes_within, follows_time, sources_of
from longcart.fitted.support import Clash, clashes
from longcart.formula.design import Design, parts_of
from longcart.models.estimates import row_norms


@dataclass(frozen=True)
class Description:
    """A summary of a node's subjects: their times, and their V partitioning variables."""

    time_range: tuple[float, ...]  # Empty if there is no time column.
    missing: Array  # (V,)
    summaries: tuple[Array, ...]  # By variable: the mean and SD, or the subjects at each level.
    quartiles: tuple[Array, ...] = ()  # By variable, where it is continuous. A version 1 file has none.


@dataclass(frozen=True)
class Typical:
    """The values that the model's columns take in the whole cohort."""

    time: str | None
    ticks: tuple[Any, ...]  # The only values that time may take, if it is used as categories.
    values: dict[str, Any]  # The mean or the commonest value of each other column.
    ticks_in_order: bool = True  # False for labels whose order in time is not evident.
    levels: dict[str, tuple[Any, ...]] = field(default_factory=dict)  # Of each column that has few values.
    means: dict[str, float] = field(default_factory=dict)  # Of the numbers with more than two values.
    follows: dict[str, Course] = field(default_factory=dict)  # The columns that time determines.
    sources: dict[str, tuple[str, ...]] = field(default_factory=dict)  # Of those that others determine.
    clashes: tuple[Clash, ...] = ()
    unchecked: tuple[str, ...] = ()  # In an older file, the columns that may follow time for all it says.
    n_sites: int | None = None  # None if there are no sites, or an older file does not say.

    @property
    def time_is_labelled(self) -> bool:
        """Whether the times are words, which count by their places among the ticks."""
        return any(isinstance(tick, str | bool) for tick in self.ticks)


def describe(variables: tuple[Variable, ...], values: list[Array], times: Array) -> Description:
    """Summarise subjects from each variable's values, as a split sees them, and the times of their rows."""
    missing, summaries, quartiles = [], [], []
    for variable, column in zip(variables, values, strict=True):
        known = column[np.isfinite(column)]
        missing.append(len(column) - len(known))
        if variable.kind != CONTINUOUS:
            summaries.append(np.bincount(known.astype(int), minlength=len(variable.levels)))
            quartiles.append(np.empty(0))
        elif len(known) < 2:  # One subject's value is no aggregate.
            summaries.append(np.full(2, np.nan))
            quartiles.append(np.full(3, np.nan))
        else:
            sd = row_norms(known[None] - known.mean())[0] / np.sqrt(len(known) - 1)  # This cannot overflow.
            summaries.append(np.array([known.mean(), sd]))
            quartiles.append(np.quantile(known, [0.25, 0.5, 0.75]))
    return Description(
        time_range=range_of(times),
        missing=np.array(missing, dtype=int),
        summaries=tuple(summaries),
        quartiles=tuple(quartiles),
    )


def range_of(times: Array) -> tuple[float, ...]:
    """Give the first and the last of some times, or nothing if none is known."""
    known = times[~np.isnan(times)]
    return (float(known.min()), float(known.max())) if len(known) else ()


def typical_values(
    design: Design, columns: Mapping[str, Column], time: str | None, subject: Array
) -> Typical:
    """Summarise the model's columns, which are given on the rows used, with each row's subject."""
    time = time or evident_time(design, columns, subject)
    columns = dict(columns)
    in_order = True
    if time is not None:
        ordered = chronological(columns[time])
        in_order = ordered is not None
        columns[time] = ordered or columns[time]

    visit = design.visit_column
    if visit is not None and columns[visit].kind == CATEGORY:
        columns[visit] = chronological(columns[visit]) or columns[visit]

    as_levels = design.categorical_inputs()
    values, levels, means = {}, {}, {}
    ticks: tuple[Any, ...] = ()
    for name, column in columns.items():
        known = column.values[~np.isnan(column.values)]
        if not len(known):
            continue
        distinct, counts = np.unique(known, return_counts=True)
        discrete = column.kind == CATEGORY or name in as_levels
        if discrete or len(distinct) <= FEW_VALUES:
            levels[name] = tuple(column.show(value) for value in distinct)
        if not discrete and len(distinct) > 2:
            mean = float(known.mean())
            means[name] = mean if abs(mean) > 1e-9 * np.ptp(known) else 0.0  # As for a centred column.
        if name != time:
            values[name] = means[name] if name in means else column.show(distinct[counts.argmax()])
        elif discrete:
            ticks = levels[name]

    follows = {} if time is None else _courses(design, columns, time, levels, subject)
    in_mean = design.mean_columns
    in_grids = {name: column for name, column in columns.items() if name == time or name in in_mean}
    return Typical(
        time=time,
        ticks=ticks,
        values=values,
        ticks_in_order=in_order,
        levels=levels,
        means=means,
        follows=follows,
        sources=sources_of(in_mean, columns, time, subject),
        clashes=clashes(in_grids, means, subject),
    )


def evident_time(design: Design, columns: Mapping[str, Column], subject: Array) -> str | None:
    """Find the time column where the call names none.

    It is the column of a covariance term, if the mean has that too. Otherwise it is the model's one numeric
    column, provided that this changes within subjects and is no exposure. Failing that, it is the column of
    a covariance term that the mean lacks.
    """
    blocks = design.mean_blocks + design.random_blocks
    in_terms = design.reads([part.factor for part in parts_of(blocks)])
    numeric = [name for name in in_terms if design.inputs[name] != CATEGORY]
    if design.visit_column in in_terms or len(numeric) != 1:
        return design.visit_column
    return numeric[0] if changes_within(columns[numeric[0]].values, subject) else design.visit_column


def _courses(
    design: Design,
    columns: Mapping[str, Column],
    time: str,
    levels: Mapping[str, tuple[Any, ...]],
    subject: Array,
) -> dict[str, Course]:
    """The columns that follow time. An offset never does, or rates would take in the exposure."""
    timed = np.flatnonzero(~np.isnan(columns[time].values))

    def numbers(name: str) -> Array:
        column = columns[name].take(timed)
        if column.kind != CATEGORY:
            return column.values
        places = column.places(levels[name])
        if name == time and not any(isinstance(level, str | bool) for level in levels[name]):
            return np.array(levels[name], dtype=float)[places.astype(int)]  # A categorical of numbers.
        return places

    courses, left_alone = {}, [time, *design.offset_columns]
    if design.visit_column is not None and design.visit_column not in design.mean_columns:
        left_alone.append(design.visit_column)
    for name, column in columns.items():
        if name in left_alone or not follows_time(column, columns[time], subject):
            continue
        courses[name] = Course.of(numbers(time), numbers(name), name in design.categorical_inputs())
    return courses
