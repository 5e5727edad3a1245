"""A forest plot of means, slopes or contrasts."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from longcart._common.errors import LongCARTError
from longcart.inference.effects import NODE, Difference, Effects
from longcart.report import effects, numbers, rules
from longcart.report.figures import style
from longcart.report.labels import LabelsLike
from longcart.report.wording import Wording

FONT = 8  # points
LINE = 0.135  # inches
WIDTH = 7  # inches
MOST_LEVELS = 5
MOST_ROWS = 300


@dataclass(frozen=True)
class Row:
    """A heading, or the quantity at some place among the statistics."""

    text: str
    place: int | None = None
    series: int = 0

    @property
    def height(self) -> float:
        """The row's height in lines, with half a line to spare."""
        return style.n_lines(self.text) + 0.5


def draw(
    results: list[Effects],
    labels: LabelsLike,
    digits: int,
    width: float | None,
    title: str | None,
    ax: Axes | None,
) -> Axes:
    """Draw a panel for each response, and return the first."""
    if ax is not None and len(results) > 1:
        raise LongCARTError(
            "Several responses need a panel each. Leave out ax, or choose one with response(name)."
        )
    if sum(found.estimate.size for found in results) > MOST_ROWS:
        raise LongCARTError(
            f"A forest plot holds at most {MOST_ROWS} estimates. Give at fewer values, or prune the tree."
        )
    width = width or WIDTH
    words = [Wording(found.record, labels) for found in results]
    rows = [_rows(found, own, int(5.6 * width)) for found, own in zip(results, words, strict=True)]
    panels = _new_panels(rows, width, title) if ax is None else [ax]
    for k, found in enumerate(results):
        _panel(panels[k], found, words[k], rows[k], digits)
    if title and ax is None:
        panels[0].figure.suptitle(style.literal(title, int(11 * width)), fontsize=10)
    elif title:
        panels[0].set_title(style.literal(title, 50), fontsize=10)
    return panels[0]


def _new_panels(rows: list[list[Row]], width: float, title: str | None) -> list[Axes]:
    """A figure's panels, one under another, each as high as its rows need."""
    heights = [LINE * sum(row.height for row in own) + 0.9 for own in rows]
    title_height = 0.3 if title else 0.0
    fig = style.figure(width, sum(heights) + title_height)
    return list(fig.subplots(len(rows), squeeze=False, height_ratios=heights)[:, 0])


def _rows(found: Effects, words: Wording, room: int) -> list[Row]:
    """A row for each node, which is a heading if the node has several estimates. `room` is in letters."""
    points = _point_names(found, words)
    rows = []
    for j, node in enumerate(found.nodes):
        name = style.literal(_node_name(words, node), room)
        if not points:
            rows.append(Row(name, place=j))
            continue
        rows.append(Row(name))
        for k, point in enumerate(points):
            rows.append(Row(style.literal(point, room), place=j * len(points) + k, series=k))
    return rows


def _node_name(words: Wording, node: int | Difference) -> str:
    name = effects.cell(words, NODE, node)
    if isinstance(node, Difference):
        return name
    if node > 1:
        name += f": {rules.rule(words, node, MOST_LEVELS)}"
    return f"{name} (n = {words.record.source.likelihood(node).n_subjects:,})"


def _point_names(found: Effects, words: Wording) -> list[str]:
    """Name each point of the grid by the variables that vary in it. A grid of one point has no names."""
    varied = []
    for name, values in found.grid.axes.items():
        if len(values) > 1:
            varied.append([_value(words, name, value) for value in values])
    if not varied:
        return []
    return [", ".join(point) for point in product(*varied)]


def _value(words: Wording, name: str, value: object) -> str:
    """Put a value in words, after its variable's name unless it is a word that can stand alone."""
    text = effects.cell(words, name, value)
    return text if text[0].isalpha() and len(text) > 3 else f"{words.name(name)} {text}"


def _axis_label(found: Effects, words: Wording) -> str:
    """Name the quantity, and the variables that have one value throughout."""
    parts = [effects.quantity(found, words)]
    for name, values in found.grid.axes.items():
        if len(values) == 1:
            parts.append(f"{words.name(name)} {effects.cell(words, name, values[0])}")
    return f"{', '.join(parts)} ({100 * found.level:g}% CI)"


def _panel(ax: Axes, found: Effects, words: Wording, rows: list[Row], digits: int) -> None:
    """Draw one response's estimates, with their names on the left and their numbers on the right."""
    statistics = found.statistics()
    values = statistics[["estimate", "conf_low", "conf_high"]].to_numpy()
    places = numbers.interval_places(statistics["conf_low"], statistics["conf_high"], digits)
    cells = effects.estimate_cells(found, statistics, places)
    heights = np.array([row.height for row in rows])
    y = np.cumsum(heights) - heights / 2
    texts = []
    for row, at in zip(rows, y, strict=True):
        if row.place is None:
            texts.append("")
            ax.axhline(at - row.height / 2, color=style.GREY, lw=0.3)
            continue
        estimate, low, high = values[row.place]
        colour = style.series(row.series)["color"]
        ax.plot([low, high], [at, at], color=colour, lw=1.3)
        ax.plot([estimate], [at], marker=style.marker(row.series + 1), markersize=4.5, color=colour)
        texts.append(style.literal(numbers.with_minus(cells[row.place])))
    if found.kind != "means":
        no_effect = 1.0 if found.scale.is_ratio else 0.0
        ax.axvline(no_effect, color=style.GREY, lw=0.8, linestyle="--", zorder=0)
    ax.xaxis.set_major_locator(MaxNLocator(5))
    if found.scale.is_ratio:
        _log_axis(ax)
    ax.set_yticks(y, [row.text for row in rows])
    for label, row in zip(ax.get_yticklabels(), rows, strict=True):
        label.set_fontweight("bold" if row.place is None else "normal")
    ax.set_ylim(heights.sum(), 0)
    ax.set_xlabel(style.literal(_axis_label(found, words), 48), fontsize=FONT + 0.5)
    beside = ax.secondary_yaxis("right")
    beside.set_yticks(y, texts)
    for axes in (ax, beside):
        axes.tick_params(labelsize=FONT)
        axes.tick_params(axis="y", length=0)
        axes.spines[["top", "left", "right"]].set_visible(False)


def _log_axis(ax: Axes) -> None:
    ax.set_xscale("log")
    decades = np.ptp(np.log10(ax.get_xlim()))
    if decades < 0.8:
        ax.xaxis.set_major_locator(MaxNLocator(5))
    else:
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if decades < 2 else (1,), numticks=6))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.4g}"))
    ax.xaxis.set_minor_formatter(NullFormatter())
