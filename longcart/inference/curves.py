"""Each node's mean curves in time, and the observed means to lay beside them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from longcart._common.arrays import Array
from longcart._common.column import CATEGORY, Column
from longcart._common.errors import LongCARTError, warn
from longcart.families.forecast import population
from longcart.fitted import findings
from longcart.fitted.data import data_of
from longcart.fitted.tree import FittedTree
from longcart.formula.design import Block
from longcart.inference import extrapolation, following
from longcart.inference.axes import known_name, names_in, read_axes
from longcart.inference.grid import Axes, crossed, levels_of, matrices_at
from longcart.models.estimates import critical

POINTS = 101
MOST_SERIES = 12
MOST_BY_DEFAULT = 6  # Levels of a factor that gets a curve for each without being asked for.
MOST_SUBJECTS = 200  # Whose own points are drawn.
MOST_SMOOTHED = 5000  # Rows
OWN_VALUE = "For curves that describe its subjects, draw its model() with a value of their own in at."
Series = dict[str, Any]  # The values of the `by` variables that one curve is for.


@dataclass(frozen=True)
class Curve:
    """A mean and its band. Where time is text, `x` counts its levels."""

    x: Array
    mean: Array
    low: Array
    high: Array


class Curves:
    """The curves of one response. Other variables are held at their mean or commonest value, or as `at` says.

    With `by` as None and `guess`, there is a curve for each level of the formula's one factor beside time.
    """

    def __init__(
        self,
        record: FittedTree,
        at: object = None,
        by: object = None,
        scale: str = "model",
        guess: bool = False,
    ) -> None:
        typical = record.source.typical
        if typical.time is None:
            raise LongCARTError("Trajectories need a time axis. Pass time= when you fit.")
        self.record = record
        self.family = record.family
        self.time = typical.time
        self.ticks = typical.ticks
        # A time with ticks that the formula does not read can only be a categorical.
        is_categorical = bool(self.ticks) and record.design.inputs.get(self.time, CATEGORY) == CATEGORY
        self.named = typical.time_is_labelled or is_categorical
        self.back = record.scale_of_predictions(scale)
        self.guessed = by is None and guess

        names = [known_name(record, "by", name) for name in names_in("by", None if by is False else by)]
        given = read_axes(record, at, {"by": names})
        if self.time in given:
            raise LongCARTError(f"at and by cannot name {self.time!r}, which is the curves' axis.")
        # The variables on the axes differ between the curves, and the chosen ones have one value in all.
        axes = {name: values for name, values in given.items() if name in names or len(values) > 1}
        self.chosen = {name: values[0] for name, values in given.items() if name not in axes}
        if self.guessed and not axes:
            axes = self._only_factor()
        self.series = _series(axes)

        usual = {
            name: value
            for name, value in typical.values.items()
            if name not in axes and name not in typical.follows
        }
        self.held = usual | self.chosen
        self.followed = [name for name in typical.follows if name not in given]
        self._note_doubts(given, axes)

    def _note_doubts(self, given: Axes, axes: Axes) -> None:
        """Warn of columns that cannot stay as they are held, and of times that have no order."""
        bearing = following.bearing_on(self.record, ())
        left_alone = [name for name in bearing if name in self.held and name not in given]
        following.note_held(self.record, left_alone, {self.time: []} | given | axes, along=self.time)
        for name in following.in_random_part_alone(self.record):
            if not self.family.is_linear and name in self.held and name not in given:
                warn(
                    f"The curves depend on {name!r}, which has a random slope, and it was held at one value. "
                    f"If it is the time, pass time={name!r} when you fit. Otherwise give its value in at."
                )
        if not self.record.source.typical.ticks_in_order:
            warn(
                f"The labels of {self.time!r} have no evident order, so the curves may not run in time "
                "order. Make it an ordered categorical."
            )

    def _only_factor(self) -> Axes:
        """Give the levels of the one factor in the focus, or else in the formula, if there is just one."""
        design = self.record.design
        of_focus = [design.column_blocks[j] for j in self.record.focus_columns]
        for blocks in (of_focus, design.fixed):
            factors = self._factors_in(blocks)
            if len(factors) == 1 and max(map(len, factors.values())) <= MOST_BY_DEFAULT:
                return factors
        return {}

    def _factors_in(self, blocks: Sequence[Block]) -> Axes:
        """Give the levels of the factors in these terms that are still free, and do not go with time."""
        typical = self.record.source.typical
        with_time = [clash.held for clash in typical.clashes if clash.given == self.time]
        excluded = {self.time, *self.chosen, *typical.means, *typical.follows, *with_time}
        names = self.record.design.reads([part.factor for block in blocks for part in block])
        found = {name: levels_of(self.record, name) for name in names if name not in excluded}
        return {name: levels for name, levels in found.items() if len(levels) > 1}

    def of(self, node: int, series: Series, level: float | None) -> Curve:
        """Give one fitted curve of a node. A generalised model's mean is averaged over the random effects."""
        x, times = self._times(node)
        random = not self.family.is_linear
        matrices = matrices_at(self.record, {self.time: times}, self.held | series, random)
        found = self.record.source.estimates(node)
        if not self.guessed or not series:
            warn(*findings.not_estimable(node, found, matrices.x, "point"))
        values = {name: [value] for name, value in (self.held | series).items()}
        extrapolation.note_outside(self.record, [node], values, remedy=OWN_VALUE)
        predictor = population(found, matrices, random)
        mean, _, low, high = self.family.mean_interval(found, predictor, level or 0.0)
        return Curve(x, *map(self.back.undo, (mean, low, high)))

    def _times(self, node: int) -> tuple[Array, list[Any]]:
        """Where on the axis a node's curves have points, and the times that those stand for."""
        if self.named:
            return np.arange(len(self.ticks), dtype=float), list(self.ticks)
        start, end = self.record.source.time_range(node) or (0.0, 0.0)
        if self.ticks:
            x = np.array(self.ticks, dtype=float)
        else:
            x = self._settled(np.linspace(start, end, POINTS if end > start else 1))
        inside = (x >= start) & (x <= end)
        if inside.any():
            x = x[inside]
        return x, x.tolist()

    def _settled(self, times: Array) -> Array:
        """These times and the observed ones, as far as every column that follows time is known there."""
        courses = [self.record.source.typical.follows[name] for name in self.followed]
        for course in courses:
            times = np.union1d(times, course.times)
        for course in courses:
            times = times[~np.isnan(course.at(times))]
        return times

    @property
    def has_gaps(self) -> bool:
        """Whether the curves are unknown between some visits, where straight lines join them."""
        if self.ticks or not self.followed:
            return False
        start, end = self.record.source.time_range(1)
        times = np.linspace(start, end, POINTS)
        return not np.isin(times, self._settled(times)).all()

    @property
    def scheduled(self) -> bool:
        """Whether the visits were at a few times that the subjects share."""
        return bool(levels_of(self.record, self.time))

    def observed(self, node: int, series: Series, level: float | None) -> Curve:
        """Give the observed means with their intervals at scheduled visits, and otherwise a lowess smooth."""
        _, time, y = self._rows(node, series, "observed=True")
        if len(y) and not self.scheduled:
            return self._smooth(time, y)
        x, visit, n = np.unique(time, return_inverse=True, return_counts=True)
        mean = np.bincount(visit, y) / n
        df = np.maximum(n - 1.0, 1)
        variance = np.bincount(visit, (y - mean[visit]) ** 2) / df
        half = np.where(n > 1, critical(df, level or 0.0) * np.sqrt(variance / n), np.nan)
        return Curve(x, self._as_drawn(mean), self._as_drawn(mean - half), self._as_drawn(mean + half))

    def subjects(self, node: int, series: Series) -> list[Array]:
        """Give the (visits, 2) points of each of at most MOST_SUBJECTS subjects, evenly chosen."""
        subject, time, y = self._rows(node, series, "subjects=True")
        everyone = np.unique(subject)
        evenly = np.linspace(0, len(everyone) - 1, min(len(everyone), MOST_SUBJECTS)).astype(int)
        rows = np.flatnonzero(np.isin(subject, everyone[evenly]))
        rows = rows[np.lexsort((time[rows], subject[rows]))]
        points = np.column_stack([time[rows], self.back.undo(y[rows])])
        starts = np.flatnonzero(np.diff(subject[rows])) + 1
        return np.split(points, starts)

    def _as_drawn(self, values: Array) -> Array:
        """Keep means within what the family allows, and put them on the scale that was asked for."""
        return self.back.undo(values.clip(*self.family.bounds))

    def _smooth(self, time: Array, y: Array) -> Curve:
        from statsmodels.nonparametric.smoothers_lowess import lowess

        every = math.ceil(len(y) / MOST_SMOOTHED)
        kept = np.lexsort((y, time))[::every]
        x = np.linspace(time.min(), np.quantile(time, 0.98), 50)
        with np.errstate(all="ignore"):
            mean = self._as_drawn(lowess(y[kept], time[kept], frac=0.6, it=0, xvals=x))
        no_band = np.full(len(x), np.nan)
        return Curve(x, mean, no_band, no_band)

    def _rows(self, node: int, series: Series, purpose: str) -> tuple[Array, Array, Array]:
        """Give the subjects, times and responses of the rows that one curve is for."""
        data = data_of(self.record, purpose)
        rows = data.rows_of(node)
        columns = data.rows.columns
        levels = {name: value for name, value in self.chosen.items() if name not in data.typical.means}
        for name, level in (levels | series).items():
            if name not in data.typical.levels:
                warn(
                    f"{purpose} shows the rows that have each curve's value of {name!r}, which few or none "
                    "do, as it is a measurement. To see the data of everyone, give it one value in at."
                )
            has_level = columns[name].take(rows).places((level,)) == 0
            rows = rows[has_level]
        times = columns[self.time].take(rows)
        y = data.rows.observed[rows]
        if self.family.has_exposure and self.record.design.offsets and len(rows):
            # Counts are scaled from their own exposure to the one that the curve is for.
            y = y * np.exp(self._offsets_at(times, series) - data.rows.matrices.take(rows).offset)
        time = times.places(self.ticks) if self.named else times.values
        known = ~np.isnan(time + y)
        return data.rows.subject[rows][known], time[known], y[known]

    def _offsets_at(self, times: Column, series: Series) -> Array:
        """Give a curve's offset at each of these times."""
        distinct, places = np.unique(times.values, return_inverse=True)
        axes = {self.time: [times.show(value) for value in distinct]}
        matrices = matrices_at(self.record, axes, self.held | series, random=False)
        return np.asarray(matrices.offset)[places]


def _series(axes: Axes) -> list[Series]:
    """List the combinations of the values on the axes, each of which gets a curve."""
    if not axes:
        return [{}]
    rows = crossed(axes).astype(object).to_dict("records")
    if len(rows) > MOST_SERIES:
        raise LongCARTError(
            f"That would be {len(rows)} curves in each subgroup, and {MOST_SERIES} is the most. Choose some "
            "levels in at."
        )
    return [{name: row[name] for name in axes} for row in rows]
