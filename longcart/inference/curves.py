"""Each node's mean curves in time, and the observed means to lay beside them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from longcart._common.arrays import Array
from longcart._common.column import CATEGORY
from longcart._common.errors import LongCARTError, warn
from longcart.families.forecast import population
from longcart.fitted import findings
from longcart.fitted.data import data_of
from longcart.fitted.tree import FittedTree
from longcart.inference import following
from longcart.inference.grid import crossed, known_name, levels_of, matrices_at, names_in, read_axes
from longcart.models.estimates import critical

POINTS = 101
MOST_SERIES, MOST_BY_DEFAULT = 12, 6
MOST_SUBJECTS, MOST_SMOOTHED = 200, 5000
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
        self, record: FittedTree, at: Any = None, by: Any = None, scale: str = "model", guess: bool = False
    ) -> None:
        self.record, typical, self.family = record, record.source.typical, record.family
        if typical.time is None:
            raise LongCARTError("Trajectories need a time axis. Pass time= when you fit.")
        self.time, self.ticks = typical.time, typical.ticks
        self.named = (
            any(isinstance(t, str | bool) for t in self.ticks)
            or record.design.inputs.get(self.time) == CATEGORY
        )
        self.back = record.scale_of_predictions(scale)
        self.guessed = by is None and guess
        names = [known_name(record, "by", name) for name in names_in("by", None if by is False else by)]
        given = read_axes(record, at, {"by": names})
        if self.time in given:
            raise LongCARTError(f"at and by cannot name {self.time!r}, which is the curves' axis.")
        axes = {name: values for name, values in given.items() if name in names or len(values) > 1}
        self.chosen = {name: values[0] for name, values in given.items() if name not in axes}
        if self.guessed and not axes:
            axes = self._only_factor()
        self.series: list[Series] = crossed(axes).astype(object).to_dict("records") if axes else [{}]
        if len(self.series) > MOST_SERIES:
            raise LongCARTError(
                f"That would be {len(self.series)} curves in each subgroup, and {MOST_SERIES} is the most. "
                "Choose some levels in at."
            )
        self.held = {
            k: v for k, v in typical.values.items() if k not in axes and k not in typical.follows
        } | self.chosen
        self.followed = [name for name in typical.follows if name not in given]
        left_alone = [
            name for name in following.bearing_on(record, ()) if name in self.held and name not in given
        ]
        following.note_held(record, left_alone, {self.time: []} | given | axes, along=self.time)
        if not typical.ticks_in_order:
            warn(
                f"The labels of {self.time!r} have no evident order, so the curves may not run in time "
                "order. Make it an ordered categorical."
            )

    def _only_factor(self) -> dict[str, list[Any]]:
        design, typical = self.record.design, self.record.source.typical
        blocks = [design.column_blocks[j] for j in self.record.focus_columns]
        for some in (blocks, design.fixed):
            read = design.reads([part.factor for block in some for part in block])
            found = {
                name: levels_of(self.record, name)
                for name in read
                if name not in (self.time, *self.chosen, *typical.means, *typical.follows)
            }
            timed = [clash.held for clash in typical.clashes if clash.given == self.time]
            found = {name: levels for name, levels in found.items() if len(levels) > 1 and name not in timed}
            if len(found) == 1 and max(map(len, found.values())) <= MOST_BY_DEFAULT:
                return found
        return {}

    def of(self, node: int, series: Series, level: float | None) -> Curve:
        """On the response's scale, a generalised model's mean is averaged over the random effects."""
        x, times = self._times(node)
        random = not self.family.is_linear
        matrices = matrices_at(self.record, {self.time: times}, self.held | series, random)
        found = self.record.source.estimates(node)
        if not self.guessed or not series:
            warn(*findings.not_estimable(node, found, matrices.x, "point"))
        mean, _, low, high = self.family.mean_interval(
            found, population(found, matrices, random), level or 0.0
        )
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
        return bool(levels_of(self.record, self.time))

    def observed(self, node: int, series: Series, level: float | None) -> Curve:
        """Means with their intervals at scheduled visits, and otherwise a lowess smooth."""
        _, time, y = self._rows(node, series, "observed=True")
        if len(y) and not self.scheduled:
            return self._smooth(time, y)
        x, visit, n = np.unique(time, return_inverse=True, return_counts=True)
        mean = np.bincount(visit, y) / n
        error = np.sqrt(np.bincount(visit, (y - mean[visit]) ** 2) / np.maximum(n - 1, 1) / n)
        half = np.where(n > 1, critical(np.maximum(n - 1.0, 1), level or 0.0) * error, np.nan)
        return Curve(
            x, *(self.back.undo(self._possible(values)) for values in (mean, mean - half, mean + half))
        )

    def subjects(self, node: int, series: Series) -> list[Array]:
        """The points of at most MOST_SUBJECTS subjects, evenly chosen."""
        subject, time, y = self._rows(node, series, "subjects=True")
        everyone = np.unique(subject)
        rows = np.flatnonzero(
            np.isin(
                subject,
                everyone[np.linspace(0, len(everyone) - 1, min(len(everyone), MOST_SUBJECTS)).astype(int)],
            )
        )
        rows = rows[np.lexsort((time[rows], subject[rows]))]
        return np.split(
            np.column_stack([time[rows], self.back.undo(y[rows])]), np.flatnonzero(np.diff(subject[rows])) + 1
        )

    def _possible(self, values: Array) -> Array:
        return values.clip(*self.family.bounds)

    def _smooth(self, time: Array, y: Array) -> Curve:
        from statsmodels.nonparametric.smoothers_lowess import lowess

        kept = np.lexsort((y, time))[:: -(-len(y) // MOST_SMOOTHED)]
        x = np.linspace(time.min(), np.quantile(time, 0.98), 50)
        with np.errstate(all="ignore"):
            mean = self.back.undo(self._possible(lowess(y[kept], time[kept], frac=0.6, it=0, xvals=x)))
        return Curve(x, mean, mean * np.nan, mean * np.nan)

    def _rows(self, node: int, series: Series, purpose: str) -> tuple[Array, Array, Array]:
        """Subjects, times and responses. Counts are scaled to the exposure that the curves are for."""
        data = data_of(self.record, purpose)
        rows, columns = data.rows_of(node), data.rows.columns
        levels = {k: v for k, v in self.chosen.items() if k not in data.typical.means} | series
        for name, value in levels.items():
            rows = rows[columns[name].take(rows).places((value,)) == 0]
        column, y = columns[self.time].take(rows), data.rows.observed[rows]
        if self.family.has_exposure and self.record.design.offsets and len(rows):
            drawn = matrices_at(
                self.record,
                {self.time: [column.show(v) for v in np.unique(column.values)]},
                self.held | series,
                False,
            )
            y = y * np.exp(
                np.asarray(drawn.offset)[np.unique(column.values, return_inverse=True)[1]]
                - data.rows.matrices.take(rows).offset
            )
        time = column.places(self.ticks) if self.named else column.values
        known = ~np.isnan(time + y)
        return data.rows.subject[rows][known], time[known], y[known]
