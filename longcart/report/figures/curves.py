"""Drawing one node's curves on one Axes, which the tree and the profiles both do."""

import math
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.typing import ColorType

from longcart._common.arrays import Array
from longcart.inference.curves import Curve, Curves, Series
from longcart.inference.grid import levels_of
from longcart.report import numbers
from longcart.report.figures import style
from longcart.report.wording import Wording, is_word

REACH = 5  # The axes make room for a band that reaches this many times as far up as down.


@dataclass(frozen=True)
class CurveArtist:
    """The curves of one response. Only data gets markers."""

    words: Wording
    curves: Curves
    level: float | None = 0.95
    observed: bool = False
    subjects: bool = False

    @property
    def xlabel(self) -> str:
        time = self.curves.time
        unit = self.words.record.settings.reading.time_unit
        return self.words.labels.names.get(time, f"{time} ({unit} since first visit)" if unit else time)

    @property
    def ylabel(self) -> str:
        words = self.words
        back, family = self.curves.back, self.curves.family
        if not family.is_linear:
            return f"{words.outcome}, {family.mean_word}"
        return f"{words.name_of_text(back.of)}, {back.name}" if back.of else words.response

    @property
    def notes(self) -> list[str]:
        """What the curves are held at, and what the data's marks are."""
        curves = self.curves
        design = self.words.record.design
        in_the_mean = design.mean_columns
        held = []
        for name, value in curves.held.items():
            if name in in_the_mean:
                averaged = isinstance(value, float) and name not in curves.chosen
                text = numbers.short(value) if averaged else self.words.labels.level(name, value)
                held.append(f"{self.words.name(name)} = {text}")
        notes = [f"Curves at {', '.join(held)}."] if held else []
        if not curves.family.is_linear:
            notes.append("Curves are averaged over subjects.")
        if curves.has_gaps:
            notes.append("Where the model is not known between visits, straight lines join them.")
        if self.observed and curves.scheduled:
            bars = f" with {100 * self.level:g}% intervals" if self.level else ""
            if bars and self.words.site:
                bars += f", which do not allow for {self.words.site}"
            notes.append(f"Points are observed means{bars}.")
        elif self.observed:
            notes.append("Thin lines are smooths of the observed values.")
            if self.subjects:
                notes.append("The faintest lines are single subjects.")
        if self.observed and curves.family.has_exposure and design.offsets:
            notes.append("Each observed count is scaled to the curves' exposure, and all have equal weight.")
        return notes

    def name(self, series: Series) -> str:
        """Name a series. Its levels stand alone if all of their variable's are words."""
        labels = self.words.labels
        parts = []
        for name, value in series.items():
            level = labels.level(name, value)
            levels = [labels.level(name, other[name]) for other in self.curves.series]
            if all(map(is_word, levels)):
                parts.append(level)
            else:
                parts.append(f"{self.words.name(name)} = {level}")
        return ", ".join(parts)

    def handles(self) -> tuple[list[Line2D], list[str]]:
        """The lines and names for a legend of the series, if there are several."""
        names = [style.literal(self.name(series), 40) for series in self.curves.series if series]
        has_points = self.observed and self.curves.scheduled
        lines = []
        for k in range(len(names)):
            marker = style.marker(k) if has_points else ""
            lines.append(Line2D([], [], marker=marker, markersize=4, **style.series(k)))
        return lines, names

    def draw_all(self, ax: Axes, node: int, weight: float = 1.0) -> None:
        """Draw every series of a node. `weight` scales the lines and markers."""
        for k, series in enumerate(self.curves.series):
            self.draw(ax, node, series, k, len(self.curves.series), weight)

    def draw(
        self,
        ax: Axes,
        node: int,
        series: Series,
        k: int,
        n: int,
        weight: float = 1.0,
        label: str | None = None,
    ) -> None:
        """Draw the k-th of n curves on these axes, with its band and its data."""
        stroke = style.series(k)
        colour = stroke["color"]
        curve = self.curves.of(node, series, self.level)
        if self.subjects:
            _subjects(ax, self.curves.subjects(node, series), colour if n > 1 else style.GREY)
        if self.level is not None:
            _band(ax, curve, colour, alpha=0.18 if n < 3 else 0.1)
        marker = "_" if len(curve.x) == 1 else ""  # A line through one point would not show.
        ax.plot(curve.x, curve.mean, lw=1.8 * weight, marker=marker, zorder=3, label=label, **stroke)
        if not self.observed:
            return
        seen = self.curves.observed(node, series, self.level)
        if not len(seen.x):
            return
        if self.curves.scheduled:
            dodge = 0.013 * np.ptp(curve.x) * (k - (n - 1) / 2)  # Keeps the series' bars apart.
            _points(ax, seen, k, dodge, weight)
        else:
            ax.plot(seen.x, seen.mean, lw=0.7 * weight, color=colour, zorder=4)

    def mark_times(self, ax: Axes, most: int, room: int = 12) -> None:
        """Put at most so many ticks on the time axis, at the visits if those are few or have names.

        `room` is the letters that a label may have on a line.
        """
        curves = self.curves
        if curves.named:
            step = math.ceil(len(curves.ticks) / most)
            names = [self.words.labels.level(curves.time, visit) for visit in curves.ticks[::step]]
            ax.set_xticks(range(0, len(curves.ticks), step), [style.literal(name, room) for name in names])
            ax.set_xlim(-0.35, len(curves.ticks) - 0.65)
            return
        visits = levels_of(self.words.record, curves.time)
        times = np.array(visits, dtype=float)
        if 1 < len(visits) <= most and np.diff(times).min() > np.ptp(times) / (1.6 * most):
            shown = self.words.rounded_visits(curves.time, visits)
            names = [self.words.labels.level(curves.time, visit) for visit in shown]
            ax.set_xticks(times, [style.literal(name, room) for name in names])
        else:  # Too many visits, or two too close for their labels.
            ax.locator_params(axis="x", nbins=most)


def _band(ax: Axes, curve: Curve, colour: ColorType, alpha: float) -> None:
    """Draw a curve's band. One that reaches very far up, as a doubtful rate's can, runs off the axes."""
    before = ax.dataLim.frozen()
    ax.fill_between(curve.x, curve.low, curve.high, color=colour, alpha=alpha, lw=0)
    top = curve.mean + REACH * (curve.mean - curve.low)
    if (curve.high > top).any():
        ax.dataLim.set_points(before.get_points())
        for edge in (curve.low, np.minimum(curve.high, top)):
            ax.update_datalim(np.column_stack([curve.x, edge]))


def _points(ax: Axes, seen: Curve, k: int, dodge: float, weight: float) -> None:
    """Draw the observed means of the k-th series with their intervals, moved sideways by `dodge`."""
    ax.errorbar(
        seen.x + dodge,
        seen.mean,
        np.abs([seen.mean - seen.low, seen.high - seen.mean]),
        fmt=style.marker(k),
        markersize=3.5 * weight,
        lw=0.7 * weight,
        color=style.series(k)["color"],
        zorder=4,
    )


def _subjects(ax: Axes, lines: list[Array], colour: ColorType) -> None:
    """Draw each subject's line, (visits, 2), or a dot for a subject with one visit."""
    ax.add_collection(LineCollection(lines, colors=colour, linewidths=0.5, alpha=0.25, zorder=1))
    lone = [line[0] for line in lines if len(line) == 1]
    if lone:
        x, y = np.transpose(lone)
        ax.scatter(x, y, s=3, color=colour, alpha=0.25, linewidths=0, zorder=1)
