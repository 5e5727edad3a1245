"""The rate at which the model's columns change with time.

It is a central difference, which is exact for a quadratic and good to about 1e-9 for any smooth curve. Across
a jump or a corner such a difference means nothing, so each side is then taken on its own.
"""

from dataclasses import replace

import numpy as np

from longcart._common.arrays import Array
from longcart._common.errors import LongCARTError, examples, warn
from longcart.fitted.frequencies import Frequencies
from longcart.fitted.tree import FittedTree
from longcart.inference import following
from longcart.inference.grid import Axes, Grid, reference_grid

STEP = 1e-5  # As a share of the range of time.
REACH = 3  # Steps on each side.
STAIR_POINTS = 41  # Times at which the terms are looked at for steps.
MOST_WARNINGS = 5  # Of jumps and corners.


def slope_grid(record: FittedTree, axes: Axes, counts: Frequencies | None = None) -> Grid:
    """Give a grid whose columns are the derivatives in time of the model's own."""
    typical = record.source.typical
    time, (start, end) = _time_axis(record)
    _note_doubtful_time(record, time)
    centre = typical.means.get(time, (start + end) / 2)
    times = np.array(axes.get(time, [centre]), dtype=float)
    grid = reference_grid(record, axes | {time: times.tolist()}, [time], counts)
    stencil = times + STEP * (end - start) * np.arange(-REACH, REACH + 1)[:, None]
    # The columns at each step of the stencil: (7, p + 1, times, rest).
    columns = np.array([_columns_at(record, grid, time, row, counts) for row in stencil])

    overall = _columns_at(record, grid, time, np.linspace(start, end, 9), counts)
    slack = _slack(columns, overall) / (end - start)
    slopes, broken = _derivatives(columns, stencil[:, None, :, None], slack, (start, end))

    lost = np.asarray(np.isnan(slopes).any(axis=(0, 2)))
    _explain(record, grid, stencil, lost, broken)
    if not lost.all():
        _note_staircases(record, grid, time, (start, end))

    # Back to the grid's own shape, where the last of the p + 1 columns is the offset.
    others = [len(values) for name, values in grid.axes.items() if name != time]
    slopes = slopes.reshape(len(slopes), len(times), *others)
    slopes = np.moveaxis(slopes, 1, 1 + list(grid.axes).index(time))
    return replace(
        grid,
        axes=axes,
        x=np.nan_to_num(slopes[:-1]),
        offset=np.where(np.isnan(slopes).any(axis=0), np.nan, slopes[-1]),
        held=grid.held if time in axes else grid.held | {time: centre},
        unknown={},
    )


def _time_axis(record: FittedTree) -> tuple[str, tuple[float, ...]]:
    """Give the time column and its range, or say why the model has no slope in it."""
    typical = record.source.typical
    time = typical.time
    span = record.source.time_range(1)
    a_number_follows_time = any(name in typical.means for name in typical.follows)
    has_measure_of_time = time in record.design.inputs or a_number_follows_time
    if time is None or not has_measure_of_time or not span:
        raise LongCARTError(
            "slopes() needs the time column in the formula. Put it there if it is not, and name it with "
            "time=."
        )
    if typical.ticks:
        raise LongCARTError(
            f"The formula takes {time!r} as categories, so it has no slope. For the change from one visit to "
            f'the next, use contrasts({time!r}, method="consecutive"). If the formula has a numeric time as '
            "well, pass that as time= when you fit."
        )
    if span[0] == span[1]:
        raise LongCARTError(f"{time!r} has a single value, so nothing changes with it. Check the column.")
    return time, span


def _note_doubtful_time(record: FittedTree, time: str) -> None:
    """Warn where a measurement was taken for the time, although a factor may be the visit."""
    typical, counts = record.source.typical, record.source.frequencies(1)
    is_named = record.settings.reading.time is not None or time == record.design.visit_column
    if is_named or time in typical.levels or counts is None:
        return
    for name in record.design.categorical_inputs():
        if name in counts.names and name not in counts.constant and name not in typical.follows:
            warn(
                f"No time column was named, so these slopes are for each unit of {time!r}, the formula's one "
                f"number. If {name!r} is the time, use contrasts({name!r}). If {time!r} is, say so with "
                "time= when you fit."
            )
            return


def _columns_at(record: FittedTree, grid: Grid, time: str, times: Array, counts: Frequencies | None) -> Array:
    """The columns and the offset, as (p + 1, times, other points), with NaN where they have no value."""
    try:
        moved = reference_grid(record, grid.axes | {time: times.tolist()}, [time], counts)
    except LongCARTError:  # The grid itself could be computed, so the fault lies with some of these times.
        if len(times) == 1:
            return np.full((len(grid.x) + 1, 1, grid.offset.size // len(grid.axes[time])), np.nan)
        halves = [_columns_at(record, grid, time, half, counts) for half in np.array_split(times, 2)]
        return np.concatenate(halves, axis=1)
    columns = np.concatenate([moved.x, moved.offset[None]])
    columns[:, np.isnan(moved.offset)] = np.nan
    return np.moveaxis(columns, 1 + list(grid.axes).index(time), 1).reshape(len(columns), len(times), -1)


def _slack(columns: Array, overall: Array) -> Array:
    """Give, as (p + 1, 1, 1), by how much two slopes of each column may differ and still count as one.

    A corner that is under a hundredth of a column's usual slope cannot be told from a sharp curve. `overall`
    holds the columns across the range of time, which is the unit of time here.
    """
    rise = np.fmax.reduce(overall, axis=(1, 2)) - np.fmin.reduce(overall, axis=(1, 2))
    rounding = 1e-13 * np.fmax.reduce(np.abs(columns), axis=(0, 2, 3)) / STEP
    return np.nan_to_num(0.01 * rise + rounding)[:, None, None]


def _derivatives(columns: Array, times: Array, slack: Array, span: tuple[float, ...]) -> tuple[Array, Array]:
    """Give each column's slope at the middle of seven times, or NaN, and whether it is broken there."""

    def agree(a: Array, b: Array) -> Array:
        return np.abs(a - b) <= slack + 1e-3 * np.minimum(np.abs(a), np.abs(b))

    secants = np.diff(columns, axis=0) / np.diff(times, axis=0)
    far_left, left, near_left, near_right, right, far_right = secants
    smooth = agree((left + near_right) / 2, near_left) & agree((near_left + right) / 2, near_right)
    before, after = times[REACH - 1], times[REACH + 1]
    central = (columns[REACH + 1] - columns[REACH - 1]) / (after - before)

    # Each side's slope leaves out the middle time. Its two secants are centred 1.5 and 2.5 steps away, and
    # the line through them is carried on to the middle.
    def from_side(near: Array, far: Array) -> Array:
        is_dying_away = (np.abs(near) < 0.9 * np.abs(far)) & (np.abs(near) <= slack)  # As t^1.5 does at 0.
        return np.where(agree(near, far), np.where(is_dying_away, 0.0, 2.5 * near - 1.5 * far), np.nan)

    from_left, from_right = from_side(left, far_left), from_side(right, far_right)
    from_sides = np.where(agree(from_left, from_right), (from_left + from_right) / 2, np.nan)

    # At either end of the data, only the side within them counts.
    start, end = span
    at_start = (before < start) & (after > start)
    at_end = (before < end) & (after > end)
    from_sides = np.where(at_end, from_left, from_sides)
    from_sides = np.where(at_start, from_right, from_sides)
    unbroken = smooth | (at_start & agree(near_right, from_right)) | (at_end & agree(near_left, from_left))
    return np.where(smooth, central, from_sides), ~unbroken


def _explain(record: FittedTree, grid: Grid, stencil: Array, lost: Array, broken: Array) -> None:
    """Say why the slope is NaN at the `lost` times, and where it leaves out a jump."""
    design = record.design
    time = record.source.typical.time
    times = stencil[REACH]
    explained = np.zeros(len(times), dtype=bool)
    for name in grid.followed:
        _, known = following.values_at(record, name, stencil.ravel().tolist())
        unknown = lost & ~known.reshape(stencil.shape).all(axis=0)
        if unknown.any():
            following.note_unknown(record, name, times[unknown].tolist(), "slope")
        explained |= unknown
    terms = [":".join(part.factor for part in block) for block in design.column_blocks]
    terms.append(" + ".join(design.offsets))
    for k in np.flatnonzero(broken.any(axis=(0, 2)) & ~explained)[:MOST_WARNINGS]:
        names = [term for term, rows in zip(terms, broken[:, k], strict=True) if rows.any()]
        where = f"{time} = {times[k]:.6g}"
        if not lost[k]:
            warn(
                f"The term {examples(dict.fromkeys(names))} jumps at {where}. The slope given is that beside "
                f"the jump, and leaves the jump out. For the whole change, use contrasts({time!r}, at=...)."
            )
        else:
            warn(
                f"The model has no slope at {where}, as it has a corner there or is infinitely steep, so the "
                "result is NaN. Ask for a time on either side of it."
            )


def _note_staircases(record: FittedTree, grid: Grid, time: str, span: tuple[float, float]) -> None:
    """Warn of a term that follows time in steps, as a rounded copy of it does. Between steps it is flat."""
    start, end = span
    times = start + (end - start) * (np.arange(STAIR_POINTS) + 0.382) / STAIR_POINTS
    here, beside = (
        _columns_at(record, grid, time, times + step, None)[:-1] for step in (0, STEP * (end - start))
    )
    terms = [":".join(part.factor for part in block) for block in record.design.column_blocks]
    for term, values, near in zip(terms, here, beside, strict=True):
        is_known = ~np.isnan(values + near)
        n_values = max(len(np.unique(own[known])) for own, known in zip(values.T, is_known.T, strict=True))
        if n_values > 2 and np.mean(values[is_known] == near[is_known]) > 0.9:
            warn(
                f"The term {term!r} changes with {time!r} only in steps, as a rounded time does, and the "
                "slope leaves those out. Name the model's own time column in time=, or use "
                f"contrasts({time!r}, at=...)."
            )
            return
