"""Drawing one node's curves on one Axes, which the tree and the profiles both do."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from longcart.inference.curves import Curves, Series
from longcart.inference.grid import levels_of
from longcart.report import numbers
from longcart.report.figures import style
from longcart.report.labels import show
from longcart.report.wording import Wording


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
        time, unit = self.curves.time, self.words.record.settings.reading.time_unit
        return self.words.labels.names.get(time, f"{time} ({unit} since first visit)" if unit else time)

    @property
    def ylabel(self) -> str:
        back, words, family = self.curves.back, self.words, self.curves.family
        if not family.is_linear:
            return f"{words.outcome}, {family.mean_word}"
        return f"{words.name(back.of)}, {back.name}" if back.of else words.response

    @property
    def notes(self) -> list[str]:
        """What the curves are held at, and what the data's marks are."""
        curves, design = self.curves, self.words.record.design
        held = []
        for name, value in curves.held.items():
            if name in design.reads(design.needs(random=False)):
                averaged = isinstance(value, float) and name not in curves.chosen
                text = numbers.short(value) if averaged else self.words.labels.level(name, value)
                held.append(f"{self.words.name(name)} = {text}")
        notes = [f"Curves at {', '.join(held)}."] if held else []
        if curves.has_gaps:
            notes.append("Where the model is not known between visits, straight lines join them.")
        if self.observed and curves.scheduled:
            bars = f" with {100 * self.level:g}% intervals" if self.level else ""
            notes.append(f"Points are observed means{bars}.")
        elif self.observed:
            notes.append("Thin lines are smooths of the observed values.")
        return notes

    def name(self, series: Series) -> str:
        """Levels stand alone if all of their variable's are words."""
        labels, parts = self.words.labels, []
        for name, value in series.items():
            texts = [labels.level(name, other[name]) for other in self.curves.series]
            speak = all(
                len(text) > 2 and text[0].isalpha() and text.casefold() not in ("yes", "true")
                for text in texts
            )
            parts.append(f"{self.words.name(name)} = " * (not speak) + labels.level(name, value))
        return ", ".join(parts)

    def handles(self) -> tuple[list[Line2D], list[str]]:
        """A legend of the series, if there are several."""
        names = [style.literal(self.name(series), 40) for series in self.curves.series if series]
        marks = self.observed and self.curves.scheduled
        return [
            Line2D([], [], marker=style.marker(k) * marks, markersize=4, **style.series(k))
            for k in range(len(names))
        ], names

    def draw_all(self, ax: Axes, node: int, weight: float = 1.0) -> None:
        for k, series in enumerate(self.curves.series):
            self.draw(ax, node, series, k, len(self.curves.series), weight)

    def draw(
        self, ax: Axes, node: int, series: Series, k: int, n: int, weight: float = 1.0, **look: Any
    ) -> None:
        """The k-th of n curves on these axes."""
        look, curve = style.series(k) | look, self.curves.of(node, series, self.level)
        if self.subjects:
            _subjects(ax, self.curves.subjects(node, series), look["color"] if n > 1 else style.GREY)
        if self.level is not None:
            ax.fill_between(
                curve.x, curve.low, curve.high, color=look["color"], alpha=0.18 if n < 3 else 0.1, lw=0
            )
        ax.plot(curve.x, curve.mean, lw=1.8 * weight, marker="_" * (len(curve.x) == 1), zorder=3, **look)
        if not self.observed or not len((seen := self.curves.observed(node, series, self.level)).x):
            return
        if not self.curves.scheduled:
            ax.plot(seen.x, seen.mean, lw=0.7 * weight, color=look["color"], zorder=4)
            return
        x = seen.x + 0.013 * np.ptp(curve.x) * (k - (n - 1) / 2)
        bars = np.abs([seen.mean - seen.low, seen.high - seen.mean])
        ax.errorbar(
            x,
            seen.mean,
            bars,
            fmt=style.marker(k),
            markersize=3.5 * weight,
            lw=0.7 * weight,
            color=look["color"],
            zorder=4,
        )

    def mark_times(self, ax: Axes, most: int, room: int = 12) -> None:
        """Ticks at the visits, if those are few. `room` is the letters that a label may have on a line."""
        curves = self.curves
        visits = list(curves.ticks) if curves.named else levels_of(self.words.record, curves.time)
        places = np.arange(len(visits)) if curves.named else np.array(visits, dtype=float)
        if curves.named or (
            1 < len(visits) <= most and np.diff(places).min() > np.ptp(places) / (1.6 * most)
        ):
            shown = range(0, len(visits), -(-len(visits) // most))
            texts = (
                self.words.labels.level(curves.time, visits[k]) if curves.named else show(visits[k])
                for k in shown
            )
            ax.set_xticks(places[shown], [style.literal(text, room) for text in texts])
        else:
            ax.locator_params(axis="x", nbins=most)
        if curves.named:
            ax.set_xlim(-0.35, len(visits) - 0.65)


def _subjects(ax: Axes, lines: list[Any], colour: Any) -> None:
    ax.add_collection(LineCollection(lines, colors=colour, linewidths=0.5, alpha=0.25, zorder=1))
    if lone := [line[0] for line in lines if len(line) == 1]:
        x, y = np.transpose(lone)
        ax.scatter(x, y, s=3, color=colour, alpha=0.25, linewidths=0, zorder=1)
