"""What the figures share. Nothing here touches matplotlib's global settings."""

import io
import math
from typing import TypedDict, cast

import matplotlib
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.transforms import offset_copy
from matplotlib.typing import ColorType, LineStyleType

from longcart.report.formats.tex_text import escape
from longcart.report.layout import wrap
from longcart.report.table import one_line

# Okabe and Ito's colours, with a wine for the yellow. Dashes and markers tell series apart without them.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9", "#882255")
DASHES: tuple[LineStyleType, ...] = ("-", "--", "-.", ":")
MARKERS = "os^DvP<X>p*"
BLUE, ORANGE = COLOURS[:2]
GREY = "#777777"
POINTS = 72  # To the inch.


class Stroke(TypedDict):
    """The keyword arguments that tell one series of lines from the others."""

    color: ColorType
    linestyle: LineStyleType


class ShownOnce(Figure):
    """A figure that a notebook shows once, although it is both a cell's value and an open figure."""

    def _ipython_display_(self) -> None:
        from IPython.display import Image, display

        if "inline" not in matplotlib.get_backend():
            print(repr(self))
            return
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=100, facecolor=(*to_rgb(self.get_facecolor()), 1.0))
        display(Image(buffer.getvalue()))
        pyplot.close(self)


def ink() -> ColorType:
    """The colour of text in the current style, which is light on a dark background."""
    return matplotlib.rcParams["text.color"]


def series(k: int) -> Stroke:
    """The colour and dashes of the k-th series. A colour that comes round again has other dashes."""
    lap, place = divmod(k, len(COLOURS))
    colour = COLOURS[place]
    return {"color": ink() if colour == "#000000" else colour, "linestyle": DASHES[(k + lap) % len(DASHES)]}


def marker(k: int) -> str:
    return MARKERS[k % len(MARKERS)]


def literal(text: str, width: int | None = None) -> str:
    """Text, wrapped if asked, which neither matplotlib nor TeX will read as markup."""
    lines = wrap(one_line(text), width) if width else [one_line(text)]
    if matplotlib.rcParams["text.usetex"]:
        return "\n".join(map(escape, lines))
    return "\n".join(lines).replace("$", r"\$")


def n_lines(text: str) -> int:
    return text.count("\n") + 1


def figure(width: float, height: float, layout: str = "constrained") -> Figure:
    return pyplot.figure(figsize=(width, height), layout=layout, FigureClass=ShownOnce)


def single(ax: Axes | None, width: float = 6.4, height: float = 4.2) -> Axes:
    """The caller's axes, or new ones."""
    return plain(figure(width, height).add_subplot()) if ax is None else ax


def grid(n: int, across: int, width: float, height: float) -> tuple[Figure, list[Axes]]:
    """A figure of n panels of this size, at most `across` to a row and as even as they can be."""
    down = math.ceil(n / across)
    across = math.ceil(n / down)
    fig = figure(across * width + 0.4, down * height + 0.4)
    return fig, [plain(fig.add_subplot(down, across, k + 1)) for k in range(n)]


def figure_of(ax: Axes) -> Figure:
    """The figure that holds some axes. A subfigure serves as well wherever this is used."""
    return cast(Figure, ax.figure)


def legend_below(ax: Axes, columns: int = 1) -> None:
    under = offset_copy(ax.transAxes, figure_of(ax), y=-36, units="points")
    ax.legend(
        loc="upper left",
        bbox_to_anchor=(0, 0),
        bbox_transform=under,
        ncols=columns,
        frameon=False,
        fontsize=9,
        handlelength=3.2,
    )


def plain(ax: Axes) -> Axes:
    """Remove the top and right lines of some axes, and return them."""
    ax.spines[["top", "right"]].set_visible(False)
    return ax
