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
from longcart.formula.design import Design
from longcart.models.estimates import row_norms

FEW_VALUES = 20  # A number with no more values than this is a schedule of visits, a dose or the like.
KNOTS = 64


@dataclass(frozen=True)
class Description:
    """A node's subjects."""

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
    follows: dict[str, Array] = field(default_factory=dict)  # Columns computed from time: (2, K) points.


def describe(variables: tuple[Variable, ...], values: list[Array], times: Array) -> Description:
    """From each variable's values by subject, as a split sees them, and the times of the rows."""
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
            spread = row_norms(known[None] - known.mean())[0] / np.sqrt(len(known) - 1)
            summaries.append(np.array([known.mean(), spread]))
            quartiles.append(np.quantile(known, [0.25, 0.5, 0.75]))
    times = times[~np.isnan(times)]
    return Description(
        time_range=(float(times.min()), float(times.max())) if len(times) else (),
        missing=np.array(missing, dtype=int),
        summaries=tuple(summaries),
        quartiles=tuple(quartiles),
    )


def typical_values(design: Design, columns: Mapping[str, Column], time: str | None) -> Typical:
    numeric = [name for name, kind in design.inputs.items() if kind != CATEGORY]
    time = time or (numeric[0] if len(numeric) == 1 else None)
    as_levels, in_order = design.categorical_inputs(), True
    values, levels, means, follows, ticks = {}, {}, {}, {}, ()
    for name, column in columns.items():
        if name == time:
            ordered = chronological(column)
            column, in_order = ordered or column, ordered is not None
        known = column.values[~np.isnan(column.values)]
        if not len(known):
            continue
        distinct, counts = np.unique(known, return_counts=True)
        discrete = column.kind == CATEGORY or name in as_levels
        if discrete or len(distinct) <= FEW_VALUES:
            levels[name] = tuple(column.show(value) for value in distinct)
        if not discrete and len(distinct) > 2:
            means[name] = float(known.mean())
        if name == time:
            ticks = levels[name] if discrete else ()
            continue
        values[name] = means[name] if name in means else column.show(distinct[counts.argmax()])
        if name in means and time is not None and (points := _following(columns[time], column)) is not None:
            follows[name] = points
    return Typical(time, ticks, values, ticks_in_order=in_order, levels=levels, means=means, follows=follows)


def _following(time: Column, column: Column) -> Array | None:
    """Some points of a column such as t², if time alone determines it."""
    if time.kind == CATEGORY or np.isnan(time.values).any() or np.isnan(column.values).any():
        return None
    distinct, first = np.unique(time.values, return_index=True)
    if len(time.values) < 2 * min(len(distinct), KNOTS):
        return None
    chosen = first[np.unique(np.linspace(0, len(first) - 1, KNOTS).round().astype(int))]
    points = np.array([time.values[chosen], column.values[chosen]])
    error = np.abs(along(points, time.values) - column.values)
    return (
        points
        if error.mean() <= 2e-3 * column.values.std() and error.max() <= 0.05 * np.ptp(column.values)
        else None
    )


def along(points: Array, times: Array) -> Array:
    """A column at any times, from some of its points: by a cubic if one passes through all, else by lines."""
    known, values = points
    if len(known) > 2:
        curve = np.polynomial.Polynomial.fit(known, values, min(3, len(known) - 1), full=True)[0]
        if np.abs(curve(known) - values).max() <= 1e-6 * np.ptp(values):
            return curve(times)
    return np.interp(times, known, values)
