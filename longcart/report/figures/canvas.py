"""A page measured in inches, on which text is measured before it is placed, so that nothing overlaps."""

import warnings
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.ticker import MaxNLocator

from longcart._common.errors import warn
from longcart.report.document import wrap
from longcart.report.figures import style
from longcart.report.figures.curves import CurveArtist
from longcart.report.table import one_line

SMALLEST = 6.0  # points


@lru_cache(maxsize=4096)
def _points(line: str, font: FontProperties) -> float:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A missing glyph is reported when the text is drawn.
        return float(text_to_path.get_text_width_height_descent(line or " ", font, False)[0])


@dataclass(frozen=True)
class Label:
    """Lines of text, in a "split" box, a "leaf" box, or "plain"."""

    lines: list[str]
    size: float
    box: str = "plain"

    @classmethod
    def within(cls, texts: list[str], inches: float, size: float, box: str = "plain") -> "Label":
        """Each text on the fewest lines that are no wider than this."""
        lines = []
        for text in map(one_line, texts):
            guess = int(len(text) * min(1.0, 1.15 * inches / cls([text], size, box).width))
            options = (wrap(text, letters) for letters in range(max(guess, 1), 0, -1))
            lines += next((found for found in options if cls(found, size, box).width <= inches), [text])
        return cls(lines, size, box)

    @property
    def padding(self) -> float:
        return (0.3 if self.box == "plain" else 0.8) * self.size / 72

    @property
    def width(self) -> float:
        return (
            1.06 * max(_points(line, FontProperties(size=self.size)) for line in self.lines) / 72
            + self.padding
        )

    @property
    def height(self) -> float:
        return 1.3 * self.size / 72 * len(self.lines) + self.padding if self.lines else 0.0


@dataclass(frozen=True)
class Surround:
    """What surrounds a tree: a title above, and below it a legend and some lines of text."""

    title: Label
    footer: Label
    legend: tuple[list[Any], list[str]]
    columns: int

    @classmethod
    def of(
        cls, title: str | None, texts: list[str], artists: list[CurveArtist], width: float, size: float
    ) -> "Surround":
        handles, names = artists[0].handles() if artists else ([], [])
        each = 0.5 + Label(names or [""], size).width
        heading = Label.within([title] if title else [], width - 0.2, size + 2)
        return cls(
            heading,
            Label.within(texts, width - 0.2, size),
            (handles, names),
            max(1, min(len(names), int(width / each))),
        )

    @property
    def top(self) -> float:
        """With no title, there is still room for a suptitle."""
        return max(self.title.height + 0.15, 0.42)

    @property
    def legend_height(self) -> float:
        return -(-len(self.legend[1]) // self.columns) * self.footer.size / 72 * 1.7 + 0.08 * bool(
            self.legend[1]
        )

    @property
    def bottom(self) -> float:
        return self.footer.height + self.legend_height + 0.14


class Canvas:
    """Axes in which one unit is an inch, or less if the caller's axes are too small. y runs down."""

    def __init__(self, width: float, height: float, frame: Surround, ax: Axes | None) -> None:
        self.ax = style.figure(width, height, "none").add_axes((0, 0, 1, 1)) if ax is None else ax
        self.scale = float(min(1.0, *(room_in(self.ax) / [width, height] + 1e-9)))
        if frame.footer.size * self.scale < SMALLEST - 0.01:
            warn(
                f"The tree needs {width:.1f} by {height:.1f} inches, so its text is below {SMALLEST:g} pt "
                "here. Use larger axes, or maxdepth=."
            )
        self.ax.set(xlim=(0, width), ylim=(height, 0))
        self.ax.set_axis_off()
        self.write(frame.title, width / 2, frame.top / 2)
        self.write(frame.footer, width / 2, height - frame.bottom + 0.06 + frame.footer.height / 2)
        if frame.legend[1]:
            size = frame.footer.size * self.scale
            self.ax.legend(
                *frame.legend,
                loc="lower center",
                ncols=frame.columns,
                frameon=False,
                fontsize=size,
                handlelength=2.8,
                borderaxespad=0,
            )

    def write(self, label: Label, x: float, y: float, align: str = "center", covering: bool = False) -> None:
        """`covering` hides the line that the text lies on."""
        if not label.lines:
            return
        face = to_rgba(self.ax.figure.get_facecolor())
        paper = np.array(face if face[3] else to_rgba("white"))
        tint = {"split": style.BLUE, "leaf": style.GREY}.get(label.box)
        box: dict[str, Any] = {
            "boxstyle": "square,pad=0.1",
            "facecolor": paper if covering else "none",
            "edgecolor": "none",
        }
        if tint is not None:
            shape = "round" if label.box == "split" else "square"
            box = {
                "boxstyle": f"{shape},pad=0.35",
                "facecolor": 0.9 * paper + 0.1 * np.array(to_rgba(tint)),
                "edgecolor": tint,
                "linewidth": 0.6,
            }
        text = "\n".join(map(style.literal, label.lines))
        self.ax.text(
            x, y, text, ha=align, va="center", fontsize=label.size * self.scale, linespacing=1.2, bbox=box
        )

    def line(self, xs: list[float], ys: list[float]) -> None:
        self.ax.plot(xs, ys, color=style.ink(), lw=0.7, zorder=1)

    def panels(
        self, artist: CurveArtist, boxes: dict[int, tuple[float, float, float, float]], size: float
    ) -> list[Axes]:
        """Each node's curves in its box, all on the same scales."""
        panels = [self.ax.inset_axes(box, transform=self.ax.transData) for box in boxes.values()]
        for panel, node in zip(panels, boxes, strict=True):
            if panel is not panels[0]:
                panel.sharex(panels[0])
                panel.sharey(panels[0])
            artist.draw_all(style.plain(panel), node, 0.7 * self.scale)
            panel.tick_params(labelsize=max(size - 1, SMALLEST) * self.scale, length=2, pad=1.5)
            panel.grid(axis="y", color=style.GREY, alpha=0.25, lw=0.5)
            panel.set_axisbelow(True)
        width = next(iter(boxes.values()))[2]
        artist.mark_times(panels[0], max(2, int(width * (2.2 if artist.curves.named else 3.5))), 7)
        panels[0].yaxis.set_major_locator(MaxNLocator(3))
        for axis in (panels[0].yaxis, *([] if artist.curves.named else [panels[0].xaxis])):
            axis.set_major_formatter(lambda value, _: style.literal(f"{value:z.5g}".replace("-", "−")))
        return panels


def room_in(ax: Axes) -> Any:
    """The width and height of some axes, in inches."""
    return np.array(ax.get_window_extent().size) / ax.figure.dpi
