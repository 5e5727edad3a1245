"""Reference grids: the model's columns at chosen values of some variables, the rest held or averaged."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from longcart._common.arrays import Array
from longcart._common.errors import LongCARTError, examples
from longcart.data.frame import Frame
from longcart.data.newdata import NewData
from longcart.fitted.frequencies import Frequencies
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
    unknown: dict[str, list[Any]] = field(default_factory=dict)  # The times where such a column is not known.


def levels_of(record: FittedTree, name: str) -> list[Any]:
    """List the values of a variable that has few, and otherwise none."""
    typical, design = record.source.typical, record.design
    if name == typical.time and typical.ticks:
        return list(typical.ticks)
    if name in typical.levels:
        return list(typical.levels[name])
    for block in design.fixed:  # A version 1 file has only the levels in its design.
        for part in block:
            factor = design.factors[part.factor]
            if part.levels and factor.is_plain() and factor.columns() == [name]:
                return list(part.levels)
    return []


@dataclass(frozen=True)
class Cells:
    """A grid before it is averaged. Its last axis runs over the combinations of the levels to average
    over."""

    outline: Grid  # All but the columns and the offset, which is 0, or NaN where it is not known.
    matrices: Matrices  # On all the cells, in order.
    shares: Array  # (A,) the weight of each combination

    def averaged(self, values: Array | float) -> Array:
        """Average (..., cells) values over the combinations, and give them the shape of the grid."""
        shape = (*self.outline.offset.shape, len(self.shares))
        if np.ndim(values) == 0:
            return np.full(shape[:-1], values, dtype=float)
        by_cell = np.reshape(values, (*np.shape(values)[:-1], *shape))
        occurs = self.shares > 0  # What nobody has plays no part, even if it cannot be estimated.
        by_cell = by_cell[..., occurs]
        average = by_cell @ self.shares[occurs]
        # A centred column averages to 0. Its rounding error would pass for a curve with corners and steps.
        return np.where(np.abs(average) < 1e-11 * np.abs(by_cell).max(axis=-1), 0.0, average)


def reference_grid(
    record: FittedTree, axes: Axes, contrasted: Collection[str] = (), counts: Frequencies | None = None
) -> Grid:
    """Build the model's columns at each combination of the values on the axes, as `cells_of` sets them."""
    cells = cells_of(record, axes, contrasted, counts)
    offset = cells.outline.offset + cells.averaged(cells.matrices.offset)
    return replace(cells.outline, x=cells.averaged(cells.matrices.x), offset=offset)


def cells_of(
    record: FittedTree,
    axes: Axes,
    contrasted: Collection[str],
    counts: Frequencies | None,
    random: bool = False,
) -> Cells:
    """Set the variables that are not on the axes.

    As in emmeans, other numbers are held at their means. Other factors, or numbers with two values, are
    averaged: equally, or by their `counts`. A column that time determines goes along with time. Where the
    data do not settle it, the result is NaN, unless it drops out of a difference across the `contrasted`
    variables.
    """
    typical, design = record.source.typical, record.design
    in_mean = design.mean_columns
    held, averaged, followed = {}, {}, []
    for name in design.reads(design.needs(random)):
        if name in axes:
            continue
        levels = levels_of(record, name)
        if name in typical.follows and typical.time in axes:
            followed.append(name)
        elif name in typical.means:
            held[name] = typical.means[name]
        elif len(levels) == 1:
            held[name] = levels[0]
        elif levels and (name in in_mean or counts is None):
            averaged[name] = levels
        elif name in typical.values:
            held[name] = typical.values[name]
        else:
            raise LongCARTError(f"This file does not hold the mean of {name!r}. Give its values in at.")

    every = axes | averaged  # The levels to average over change fastest, and so end up on the last axis.
    size = math.prod(map(len, every.values()))
    if size > MAX_ROWS:
        raise LongCARTError(
            f"Averaging over {examples(averaged, 8)} would make a grid of {size:,} rows, and the limit is "
            f"{MAX_ROWS:,}. Fix some of them in at."
        )
    sizes = [len(levels) for levels in averaged.values()]
    n = math.prod(sizes)
    shares = np.full(n, 1 / n) if counts is None else counts.shares(list(averaged), sizes)

    bearing = following.bearing_on(record, contrasted)
    offset, unknown = np.zeros(tuple(map(len, axes.values()))), {}
    for name in followed:
        times = axes[str(typical.time)]
        _, known = following.values_at(record, name, times)
        if name in bearing and not known.all():
            unknown[name] = [time for time, is_known in zip(times, known, strict=True) if not is_known]
            along_time = [-1 if axis == typical.time else 1 for axis in axes]
            offset = np.where(known.reshape(along_time), offset, np.nan)
    outline = Grid(
        axes, np.empty(0), offset, held, averaged=list(averaged), followed=followed, unknown=unknown
    )
    matrices = matrices_at(record, every, held, random)
    if record.family.has_exposure and design.offsets:  # However cells are averaged, a row has one exposure.
        typical_offset = np.reshape(matrices.offset, (-1, n)).mean(axis=1)
        matrices = replace(matrices, offset=np.repeat(typical_offset, n))
    return Cells(outline, matrices, shares)


def note_doubts(record: FittedTree, grid: Grid, contrasted: Collection[str] = ()) -> None:
    """Warn of the columns that a grid could not set as the data would have them."""
    for name, times in grid.unknown.items():
        following.note_unknown(record, name, times)
    following.note_held(record, [*grid.held, *grid.averaged], grid.axes, contrasted, grid.averaged)
    varied = [name for name in grid.axes if name in contrasted or not following.is_exposure(record, name)]
    following.note_changing_exposure(record, varied)


def crossed(axes: Axes) -> pd.DataFrame:
    """Make a table with one row for each combination of the values on the axes."""
    if not axes:
        return pd.DataFrame(index=[0])
    return pd.MultiIndex.from_product(list(axes.values()), names=list(axes)).to_frame(index=False)


def matrices_at(record: FittedTree, axes: Axes, held: Mapping[str, Any], random: bool) -> Matrices:
    """Build the design at each combination. Columns that time determines go along with it."""
    typical = record.source.typical
    frame = crossed(axes)
    for name, value in held.items():
        frame[name] = value
    for name in typical.follows:
        if name not in frame and typical.time in axes:
            places, times = pd.factorize(frame[typical.time])
            values, _ = following.values_at(record, name, times.tolist())
            frame[name] = pd.Series(values).take(places).array
    try:
        _, matrices = NewData(Frame(frame, "at"), record.design, record.settings.reading).matrices(random)
    except Undefined as error:
        raise LongCARTError(f"{error.problem} Give other values in at.") from None
    if matrices is None or matrices.x.shape[1] < len(frame):
        raise LongCARTError("Some of the values in at are read as missing. Give other values.")
    return matrices
