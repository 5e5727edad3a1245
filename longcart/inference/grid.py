"""Reference grids: the model's columns at chosen values of some variables, with the others held or
averaged."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from longcart._common.arrays import Array
from longcart._common.column import CATEGORY, NUMBER, match
from longcart._common.errors import LongCARTError, examples, suggestion, warn
from longcart.data.frame import Frame
from longcart.data.newdata import NewData
from longcart.fitted.tree import FittedTree
from longcart.formula.design import Matrices, Undefined
from longcart.inference import following

MAX_POINTS = 10_000
MAX_ROWS = 500_000  # With every combination of the levels that are averaged over.
Axes = dict[str, list[Any]]


@dataclass(frozen=True)
class Grid:
    """Every combination of the values on some axes, the last changing fastest."""

    axes: Axes
    x: Array  # (p, *lengths)
    offset: Array  # (*lengths), NaN where a column that follows time is not known
    held: dict[str, Any]
    averaged: list[str]
    followed: list[str] = field(default_factory=list)  # The columns that went along with time.
    unknown: dict[str, list[Any]] = field(
        default_factory=dict
    )  # The times at which any of those is not known.


def variables_of(record: FittedTree) -> list[str]:
    """Those that the mean depends on, and time."""
    time = record.source.typical.time
    return list(
        dict.fromkeys([*record.design.reads(record.design.needs(random=False)), *([time] if time else [])])
    )


def levels_of(record: FittedTree, name: str) -> list[Any]:
    """The values of a variable that has few, and otherwise none."""
    typical, design = record.source.typical, record.design
    if name == typical.time and typical.ticks:
        return list(typical.ticks)
    if name in typical.levels:
        return list(typical.levels[name])
    for part in (part for block in design.fixed for part in block):  # A version 1 file has only these.
        factor = design.factors[part.factor]
        plain = factor.is_plain()
        if part.levels and plain and factor.columns() == [name]:
            return list(part.levels)
    return []


def names_in(argument: str, value: Any) -> list[str]:
    names = [] if value is None else [value] if isinstance(value, str) else value
    if (
        not isinstance(names, Iterable)
        or isinstance(names, Mapping)
        or not all(isinstance(n, str) for n in names)
    ):
        raise LongCARTError(f"{argument} must be the name of a variable, or a list of names, not {value!r}.")
    return list(dict.fromkeys(names))


def known_name(record: FittedTree, argument: str, name: Any) -> str:
    """A variable of the model. "time" stands for the time column, whatever that is called."""
    known, time = variables_of(record), record.source.typical.time
    if name == "time" and name not in known and time:
        return time
    if name not in known:
        hint = suggestion(name, known) or f" They are: {examples(known, 20) or 'none'}."
        raise LongCARTError(f"{argument} names {name!r}, which is not one of the model's variables.{hint}")
    return str(name)


def read_axes(record: FittedTree, at: Any, spanned: Mapping[str, list[str]]) -> Axes:
    """The values in `at`, and every level of the variables that other arguments name."""
    if at is not None and not isinstance(at, Mapping):
        raise LongCARTError(f"at must be a dict such as {{'age': 50}}, not a {type(at).__name__}.")
    given = {known_name(record, "at", name): values for name, values in (at or {}).items()}
    axes = {name: _values(record, name, values) for name, values in given.items()}
    for argument, names in spanned.items():
        for name in (known_name(record, argument, name) for name in names):
            axes.setdefault(name, levels_of(record, name))
            if not axes[name]:
                raise LongCARTError(
                    f"{argument} names {name!r}, which has no short list of levels. Choose its values, as in "
                    f"at={{{name!r}: [...]}}."
                )
    if (size := math.prod(map(len, axes.values()))) > MAX_POINTS:
        raise LongCARTError(
            f"The grid would have {size:,} points, and the limit is {MAX_POINTS:,}. Give at fewer values."
        )
    return axes


def _values(record: FittedTree, name: str, values: Any) -> list[Any]:
    if isinstance(values, range) and len(values) > MAX_POINTS:
        values = values[: MAX_POINTS + 1]
    values = list(values) if pd.api.types.is_list_like(values) else [values]
    if not values or not all(pd.api.types.is_scalar(value) and not pd.isna(value) for value in values):
        raise LongCARTError(f"at must give {name!r} one value or a list of values, none of them missing.")
    values = [
        value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value for value in values
    ]
    levels = levels_of(record, name)
    typical = record.source.typical
    if levels and (name in record.design.categorical_inputs() or (name == typical.time and typical.ticks)):
        places = match(values, levels)
        if (places < 0).any():
            raise LongCARTError(
                f"at gives {name!r} the value {values[places.argmin()]!r}, which is not one of its levels "
                f"({examples(levels, 12)})."
                + suggestion(values[places.argmin()], [v for v in levels if isinstance(v, str)])
            )
        values = [levels[k] for k in places]
    elif record.design.inputs.get(name) != CATEGORY and not all(isinstance(v, int | float) for v in values):
        unit = record.settings.reading.time_unit
        since = ""
        if unit and name in record.design.lengths:
            since = f", in {unit}"
        elif unit and record.design.inputs.get(name) != NUMBER:
            since = f", counted in {unit} since the first visit"
        raise LongCARTError(f"at must give {name!r} numbers{since}, not {examples(values)}.")
    return list(dict.fromkeys(values))


def reference_grid(record: FittedTree, axes: Axes, contrasted: Collection[str] = ()) -> Grid:
    """Build the model's columns at each combination of the values on the axes.

    As in emmeans, other numbers are held at their means, and other factors, or numbers with two values, are
    averaged. A column that time determines goes along with time. Where the data do not settle it, the
    result is NaN, unless it drops out of a difference across the `contrasted` variables.
    """
    typical, held, averaged, followed = record.source.typical, {}, {}, []
    for name in record.design.reads(record.design.needs(random=False)):
        if name in axes:
            continue
        if name in typical.follows and typical.time in axes:
            followed.append(name)
        elif name not in typical.means and (levels := levels_of(record, name)):
            averaged[name] = levels
        elif name in typical.means or name in typical.values:
            held[name] = typical.means.get(name, typical.values.get(name))
        else:
            raise LongCARTError(f"This file does not hold the mean of {name!r}. Give its values in at.")
    every, shape = axes | averaged, tuple(map(len, axes.values()))
    size = math.prod(map(len, every.values()))
    if size > MAX_ROWS:
        raise LongCARTError(
            f"Averaging over {examples(averaged, 8)} would make a grid of {size:,} rows, and the limit is "
            f"{MAX_ROWS:,}. Fix some of them in at."
        )
    matrices = matrices_at(record, every, held, random=False)
    x = matrices.x.reshape(len(matrices.x), *shape, -1).mean(axis=-1)
    offset = np.broadcast_to(matrices.offset, size).reshape(*shape, -1).mean(axis=-1)
    bearing, unknown = following.bearing_on(record, contrasted), {}
    for name in followed:
        times = axes[str(typical.time)]
        known = following.values_at(record, name, times)[1]
        if name in bearing and not known.all():
            unknown[name] = [time for time, is_known in zip(times, known, strict=True) if not is_known]
            along_time = [-1 if axis == typical.time else 1 for axis in axes]
            offset = np.where(known.reshape(along_time), offset, np.nan)
    return Grid(axes, x, offset, held, averaged=list(averaged), followed=followed, unknown=unknown)


def note_doubts(record: FittedTree, grid: Grid, contrasted: Collection[str] = ()) -> None:
    """Warn of the columns that a grid could not set as the data would have them."""
    for name, times in grid.unknown.items():
        following.note_unknown(record, name, times)
    following.note_held(record, [*grid.held, *grid.averaged], grid.axes, contrasted, grid.averaged)
    if record.source.typical.time in grid.axes:
        following.note_growing_exposure(record)


def crossed(axes: Axes) -> pd.DataFrame:
    """One row for each combination."""
    return (
        pd.MultiIndex.from_product(list(axes.values()), names=list(axes)).to_frame(index=False)
        if axes
        else pd.DataFrame(index=[0])
    )


def matrices_at(record: FittedTree, axes: Axes, held: Mapping[str, Any], random: bool) -> Matrices:
    """Build the design at each combination. Columns that time determines go along with it."""
    typical, frame = record.source.typical, crossed(axes)
    for name, value in held.items():
        frame[name] = value
    for name in typical.follows:
        if name not in frame and typical.time in axes:
            places, times = pd.factorize(frame[typical.time])
            frame[name] = pd.Series(following.values_at(record, name, times.tolist())[0]).take(places).array
    try:
        _, matrices = NewData(Frame(frame, "at"), record.design, record.settings.reading).matrices(random)
    except Undefined as error:
        raise LongCARTError(f"{error.problem} Give other values in at.") from None
    if matrices is None or matrices.x.shape[1] < len(frame):
        raise LongCARTError("Some of the values in at are read as missing. Give other values.")
    return matrices


def note_extrapolation(record: FittedTree, node: int, times: Array) -> None:
    """Warn of times outside those that a node saw."""
    typical = record.source.typical
    time, span = typical.time, record.source.time_range(node)
    if not span or typical.ticks or not (time in record.design.inputs or typical.follows) or not len(times):
        return
    slack = 1e-9 * (span[1] - span[0])
    if len(outside := times[(times < span[0] - slack) | (times > span[1] + slack)]):
        farthest = outside[np.abs(outside - np.mean(span)).argmax()]
        warn(
            f"{f'Node {node}' if record.variables else 'The cohort'} was seen from {time} = {span[0]:.4g} "
            f"to {span[1]:.4g}, so its result at {farthest:.4g} is an extrapolation. Treat it with care, or "
            "ask for other times."
        )


def note_outside_rule(record: FittedTree, node: int, values: Mapping[str, list[Any]]) -> None:
    """Warn if a variable is set to a value that the subgroup's own rule excludes."""
    while node > 1:
        split, goes_left = record.nodes[node // 2].split, node % 2 == 0
        assert split is not None
        variable = record.variables[split.variable]
        given = values.get(variable.name, [])
        if variable.levels:
            places = match(given, variable.levels).astype(float)
        else:
            places = np.array(
                [value if variable.source == NUMBER else np.nan for value in given], dtype=float
            )
        left, unmet = split.route(np.where((places < 0) & bool(variable.levels), -np.inf, places))
        excluded = np.flatnonzero((left != goes_left) & ~unmet & ~np.isnan(places))
        if len(excluded):
            value = given[excluded[0]]
            shown = f"{value:.4g}" if isinstance(value, float) else repr(value)
            warn(
                f"Nobody in node {node} has {variable.name} = {shown}, so the results there are an "
                "extrapolation. For the subgroup that such a subject is in, use predict_interval()."
            )
        node //= 2
