"""A page measured in inches, on which text is measured before it is placed, so that nothing overlaps."""

import math
import warnings
from dataclasses import astuple, dataclass
from functools import lru_cache
from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.textpath import text_to_path
from matplotlib.ticker import MaxNLocator

from longcart._common.arrays import Array
from longcart._common.errors import warn
from longcart.report.figures import style
from longcart.report.figures.curves import CurveArtist
from longcart.report.layout import wrap
from longcart.report.table import one_line

SMALLEST = 6.0  # points
Box = Literal["plain", "split", "leaf"]


@lru_cache(maxsize=4096)
def _points(line: str, font: FontProperties) -> float:
    """The width of a line of text, in points."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A missing glyph is reported when the text is drawn.
        return float(text_to_path.get_text_width_height_descent(line or " ", font, False)[0])


@dataclass(frozen=True)
class Label:
    """Lines of text in a box. `size` is in points, and the other measures are in inches."""

    lines: list[str]
    size: float
    box: Box = "plain"

    @classmethod
    def within(cls, texts: list[str], inches: float, size: float, box: Box = "plain") -> "Label":
        """A label with each text on the fewest lines that are no wider than this."""
        lines = []
        for text in map(one_line, texts):
            lines += cls([text], size, box)._wrapped(inches)
        return cls(lines, size, box)

    def _wrapped(self, inches: float) -> list[str]:
        """Break this label's one line, at ever fewer letters until it fits. If it never does, leave it."""
        (text,) = self.lines
        generous = int(len(text) * min(1.0, 1.15 * inches / self.width))
        for letters in range(max(generous, 1), 0, -1):
            lines = wrap(text, letters)
            if Label(lines, self.size, self.box).width <= inches:
                return lines
        return [text]

    @property
    def text(self) -> str:
        """The lines as matplotlib is given them."""
        return "\n".join(map(style.literal, self.lines))

    @property
    def padding(self) -> float:
        return (0.3 if self.box == "plain" else 0.8) * self.size / style.POINTS

    @property
    def width(self) -> float:
        font = FontProperties(size=self.size)
        widest = max(_points(line, font) for line in self.lines)
        return 1.06 * widest / style.POINTS + self.padding

    @property
    def height(self) -> float:
        if not self.lines:
            return 0.0
        return 1.3 * self.size / style.POINTS * len(self.lines) + self.padding


@dataclass(frozen=True)
class Surround:
    """What surrounds a tree: a title above, and below it a legend and some lines of text."""

    title: Label
    footer: Label
    legend_handles: list[Line2D]
    legend_names: list[str]
    legend_columns: int

    @classmethod
    def of(
        cls, title: str | None, texts: list[str], artists: list[CurveArtist], width: float, size: float
    ) -> "Surround":
        """Fit a title, the footer's `texts` and the legend of the curves to a width."""
        handles, names = artists[0].handles() if artists else ([], [])
        entry_width = 0.5 + Label(names or [""], size).width
        return cls(
            title=Label.within([title] if title else [], width - 0.2, size + 2),
            footer=Label.within(texts, width - 0.2, size),
            legend_handles=handles,
            legend_names=names,
            legend_columns=max(1, min(len(names), int(width / entry_width))),
        )

    @property
    def top(self) -> float:
        """The height above the tree. With no title, there is still room for a suptitle."""
        return max(self.title.height + 0.15, 0.42)

    @property
    def legend_height(self) -> float:
        if not self.legend_names:
            return 0.0
        n_rows = math.ceil(len(self.legend_names) / self.legend_columns)
        return n_rows * self.footer.size / style.POINTS * 1.7 + 0.08

    @property
    def bottom(self) -> float:
        """The height below the tree."""
        return self.footer.height + self.legend_height + 0.14


@dataclass(frozen=True)
class Place:
    """A rectangle on a canvas."""

    left: float
    top: float
    width: float
    height: float


class Canvas:
    """Axes in which one unit is an inch, or less if the caller's axes are too small. y runs down."""

    def __init__(self, width: float, height: float, surround: Surround, ax: Axes | None) -> None:
        self.ax = style.figure(width, height, "none").add_axes((0, 0, 1, 1)) if ax is None else ax
        shares = room_in(self.ax) / [width, height]
        self.scale = float(min(1.0, shares.min() + 1e-9))  # Rounding must not shrink what fits exactly.
        footer_size = surround.footer.size * self.scale
        if footer_size < SMALLEST - 0.01:
            warn(
                f"The tree needs {width:.1f} by {height:.1f} inches, so its text is below {SMALLEST:g} pt "
                "here. Use larger axes, or maxdepth=."
            )
        self.ax.set(xlim=(0, width), ylim=(height, 0))
        self.ax.set_axis_off()
        self.write(surround.title, width / 2, surround.top / 2)
        self.write(surround.footer, width / 2, height - surround.bottom + 0.06 + surround.footer.height / 2)
        if surround.legend_names:
            self.ax.legend(
                surround.legend_handles,
                surround.legend_names,
                loc="lower center",
                ncols=surround.legend_columns,
                frameon=False,
                fontsize=footer_size,
                handlelength=2.8,
                borderaxespad=0,
            )

    def write(self, label: Label, x: float, y: float, align: str = "center", covering: bool = False) -> None:
        """Write a label with its middle at the height y. `covering` hides the line that it lies on."""
        if not label.lines:
            return
        box = self._box(label.box, covering)
        size = label.size * self.scale
        self.ax.text(x, y, label.text, ha=align, va="center", fontsize=size, linespacing=1.2, bbox=box)

    def _box(self, box: Box, covering: bool) -> dict[str, object]:
        """The look of a label's box, as matplotlib takes it."""
        face = to_rgba(self.ax.figure.get_facecolor())
        is_transparent = face[3] == 0
        paper = np.array(to_rgba("white") if is_transparent else face)
        if box == "plain":
            fill = paper if covering else "none"
            return {"boxstyle": "square,pad=0.1", "facecolor": fill, "edgecolor": "none"}
        shape = "round" if box == "split" else "square"
        tint = style.BLUE if box == "split" else style.GREY
        return {
            "boxstyle": f"{shape},pad=0.35",
            "facecolor": 0.9 * paper + 0.1 * np.array(to_rgba(tint)),
            "edgecolor": tint,
            "linewidth": 0.6,
        }

    def line(self, xs: list[float], ys: list[float]) -> None:
        self.ax.plot(xs, ys, color=style.ink(), lw=0.7, zorder=1)

    def panels(self, artist: CurveArtist, places: dict[int, Place], size: float) -> list[Axes]:
        """Draw each node's curves in its place, all on the same scales."""
        panels = [
            self.ax.inset_axes(astuple(place), transform=self.ax.transData) for place in places.values()
        ]
        first = panels[0]
        for panel, node in zip(panels, places, strict=True):
            if panel is not first:
                panel.sharex(first)
                panel.sharey(first)
            artist.draw_all(style.plain(panel), node, 0.7 * self.scale)
            panel.tick_params(labelsize=max(size - 1, SMALLEST) * self.scale, length=2, pad=1.5)
            panel.grid(axis="y", color=style.GREY, alpha=0.25, lw=0.5)
            panel.set_axisbelow(True)
        width = next(iter(places.values())).width
        ticks_per_inch = 2.2 if artist.curves.named else 3.5
        artist.mark_times(first, most=max(2, int(width * ticks_per_inch)), room=7)
        first.yaxis.set_major_locator(MaxNLocator(3))
        first.yaxis.set_major_formatter(_short_tick)
        if not artist.curves.named:
            first.xaxis.set_major_formatter(_short_tick)
        return panels


def _short_tick(value: float, _position: float) -> str:
    return style.literal(f"{value:z.5g}".replace("-", "−"))


def room_in(ax: Axes) -> Array:
    """The width and height of some axes, in inches."""
    return np.array(ax.get_window_extent().size) / ax.figure.dpi
