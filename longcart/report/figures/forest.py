"""A forest plot of means, slopes or contrasts."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from longcart._common.arrays import Array
from longcart._common.errors import LongCARTError
from longcart.inference.effects import NODE, Difference, Effects
from longcart.inference.grid import Axes as GridAxes
from longcart.inference.headcount import headcount
from longcart.inference.heterogeneity import axis_named, heterogeneity
from longcart.report import effects, numbers, rules
from longcart.report.figures import style
from longcart.report.labels import LabelsLike
from longcart.report.layout import proportional
from longcart.report.tables.groups import is_held_out, level_headings
from longcart.report.wording import Wording, is_word

FONT = 8  # points
LINE = 0.135  # inches
WIDTH = 7  # inches
MOST_LEVELS = 5
MOST_ROWS = 300
DIGIT = 0.64 * FONT  # points
GAP = 8  # points between columns of counts
HEADER = 10  # Letters across the header of such a column.
COUNTS_ROOM = 1.3  # The inches of counts that fit in the usual width.
REACH = 0.5  # The axis grows by at most this share of the intervals' range to take in the line of no effect.

NOT_VALID = "† Not a valid test: the same subjects chose the subgroups, so the p-value is too small."
NOT_ALLOWED_FOR = "† Not a valid test: it ignores that the same subjects chose the subgroup."
IF_OTHERS = "† Valid only if the subgroups were chosen on other subjects."


@dataclass(frozen=True)
class Options:
    """The options of `EffectsResult.plot` that say what the figure holds."""

    digits: int
    counts: bool | str = False
    heterogeneity: bool | str = False


@dataclass(frozen=True)
class Row:
    """A heading, the quantity at some place among the statistics, or a test."""

    text: str
    kind: Literal["heading", "estimate", "test"]
    place: int = 0
    series: int = 0
    is_overall: bool = False
    result: str = ""  # Of a test.
    caveat: str = ""  # Why that result cannot be taken as it stands.

    @property
    def height(self) -> float:
        """The row's height in lines, with half a line to spare."""
        return style.n_lines(self.text) + 0.5


@dataclass(frozen=True)
class CountColumn:
    """The subjects at one level of a factor, with a cell for each estimate."""

    header: str
    cells: list[str]

    @property
    def width(self) -> float:
        """The column's width in points, with the gap beside it."""
        return GAP + DIGIT * max(map(proportional, [*self.header.split("\n"), *self.cells]))


@dataclass(frozen=True)
class Content:
    """What one response's panel shows."""

    found: Effects
    words: Wording
    rows: list[Row]
    counts: list[CountColumn]
    footnote: str

    @property
    def height(self) -> float:
        """The panel's height in inches, with its axis and all the text around it."""
        lines = sum(row.height for row in self.rows)
        if self.counts:
            lines += 1.5 + max(style.n_lines(column.header) for column in self.counts)
        if self.footnote:
            lines += 0.5 + style.n_lines(self.footnote)
        return LINE * lines + 0.9


def draw(
    results: list[Effects],
    labels: LabelsLike,
    options: Options,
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
    words = [Wording(found.record, labels) for found in results]
    counts = [_counts(found, own, options.counts) for found, own in zip(results, words, strict=True)]
    taken = max(sum(column.width for column in own) for own in counts) / style.POINTS
    width = width or WIDTH + max(0, taken - COUNTS_ROOM)
    if ax is None and taken and width - taken < 3.5:
        raise LongCARTError(
            f"The counts leave no room for the plot. Give a width of at least {np.ceil(taken + 3.5):g}, or "
            "leave out counts."
        )
    contents = []
    for found, own, columns in zip(results, words, counts, strict=True):
        rows = _rows(found, own, options.heterogeneity, int(5.6 * (width - taken)))
        caveats = " ".join(dict.fromkeys(row.caveat for row in rows if row.caveat))
        footnote = style.literal(caveats, int(8.5 * (width - taken))) if caveats else ""
        contents.append(Content(found, own, rows, columns, footnote))
    panels = _new_panels(contents, width, title) if ax is None else [ax]
    for panel, content in zip(panels, contents, strict=True):
        _panel(panel, content, options.digits)
    if title and ax is None:
        panels[0].figure.suptitle(style.literal(title, int(11 * width)), fontsize=10)
    elif title:
        panels[0].set_title(style.literal(title, 50), fontsize=10)
    return panels[0]


def _new_panels(contents: list[Content], width: float, title: str | None) -> list[Axes]:
    """A figure's panels, one under another, each as high as its rows need."""
    title_height = 0.3 if title else 0.0
    fig = style.figure(width, sum(content.height for content in contents) + title_height)
    shares = [sum(row.height for row in content.rows) for content in contents]
    return list(fig.subplots(len(contents), squeeze=False, height_ratios=shares)[:, 0])


def _counts(found: Effects, words: Wording, counts: bool | str) -> list[CountColumn]:
    if counts is False:
        return []
    counted = headcount(found, None if counts is True else counts)
    columns = []
    headings = level_headings(words, counted.factor, counted.levels)
    for heading, subjects in zip(headings, counted.subjects.T, strict=True):
        room = min(2 * HEADER, max(HEADER, *map(len, heading.split() or [""])))  # Words stay whole.
        cells = ["" if np.isnan(n) else numbers.whole(n) for n in subjects]
        columns.append(CountColumn(style.literal(heading, room), cells))
    return columns


def _rows(found: Effects, words: Wording, tested: bool | str, room: int) -> list[Row]:
    """A row for each node, which is a heading if the node has several estimates. `room` is in letters."""
    points = _point_names(found.grid.axes, words)
    tests = _tests(found, words, tested)
    rows = []
    for j, node in enumerate(found.nodes):
        name = _node_name(words, node)
        own = [Row(name, "heading")] if points else [Row(name, "estimate", place=j)]
        own += [Row(point, "estimate", place=j * len(points) + k, series=k) for k, point in enumerate(points)]
        own += tests.get(j, [])
        rows += [replace(row, is_overall=found.has_overall and j == 0) for row in own]
    rows += tests.get(None, [])
    return [replace(row, text=style.literal(row.text, room)) for row in rows]


def _tests(found: Effects, words: Wording, tested: bool | str) -> dict[int | None, list[Row]]:
    """The tests of heterogeneity, by the place of their node. Those between nodes have none."""
    if tested is False:
        return {}
    by = _tested_axis(found, tested)
    axes, tests = heterogeneity(found, by)
    points = _point_names({name: values for name, values in axes.items() if name != NODE}, words)
    title = "Heterogeneity between subgroups" if by == NODE else f"Heterogeneity by {words.name(by)}"

    owners: list[int | None] = [None] if by == NODE else list(range(len(found.nodes)))

    rows: dict[int | None, list[Row]] = {owner: [] for owner in owners}
    if points:  # The title goes above the tests.
        rows = {owner: [Row(title, "test")] for owner in owners}
    for (owner, name), p in zip(product(owners, points or [title]), tests["p_value"], strict=True):
        if np.isnan(p):
            rows[owner].append(Row(name, "test", result=numbers.NOT_ESTIMABLE))
            continue
        caveat = _caveat(found, owner)
        result = f"{numbers.stated(p)} †" if caveat else numbers.stated(p)
        rows[owner].append(Row(name, "test", result=result, caveat=caveat))
    return rows


def _tested_axis(found: Effects, tested: bool | str) -> str:
    """Give the axis to test across, with errors that speak of the plot's own argument."""
    if NODE in found.contrasted:
        raise LongCARTError('A result of="node" already compares the subgroups. Leave out heterogeneity.')
    by = axis_named(found, None if tested is True else tested, argument="heterogeneity")
    if by == NODE and len(found.nodes) < 2:
        raise LongCARTError(
            "heterogeneity=True compares subgroups, so it needs a tree with a split. To compare across a "
            "variable of the table, give heterogeneity its name."
        )
    return by


def _caveat(found: Effects, owner: int | None) -> str:
    """Say why a test, within the node at a place or else between nodes, may not hold its level."""
    if owner is not None and found.nodes[owner] == 1:
        return ""
    if found.record.is_biased_by_selection:
        return NOT_VALID if owner is None else NOT_ALLOWED_FOR
    return IF_OTHERS if found.record.settings.refitted else ""


def _node_name(words: Wording, node: int | Difference) -> str:
    name = effects.cell(words, NODE, node)
    if isinstance(node, Difference):
        return name
    if node > 1:
        name = rules.named(name, rules.rule(words, node, MOST_LEVELS))
    return f"{name} (n = {words.record.source.likelihood(node).n_subjects:,})"


def _point_names(axes: GridAxes, words: Wording) -> list[str]:
    """Name each point of the grid by the variables that vary in it. A grid of one point has no names."""
    varied = []
    for name, values in axes.items():
        if len(values) > 1:
            varied.append([_value(words, name, value) for value in values])
    if not varied:
        return []
    return [", ".join(point) for point in product(*varied)]


def _value(words: Wording, name: str, value: object) -> str:
    """Put a value in words, after its variable's name unless it is a word that can stand alone."""
    text = effects.cell(words, name, value)
    first = words.labels.level(name, value.later) if isinstance(value, Difference) else text
    return text if is_word(first) else f"{words.name(name)} {text}"


def _axis_label(found: Effects, words: Wording) -> str:
    """Name the quantity, and the variables that have one value throughout."""
    fixed = {name: values[0] for name, values in found.grid.axes.items() if len(values) == 1}
    compared = [_value(words, name, value) for name, value in fixed.items() if name in found.contrasted]
    if len(compared) > 1:
        compared = [" × ".join(f"({pair})" for pair in compared)]
    places = [_value(words, name, value) for name, value in fixed.items() if name not in found.contrasted]
    parts = [effects.quantity(found, words), *compared, *places]
    adjusted = "" if found.adjust == "none" else ", adjusted for multiple comparisons"
    return f"{', '.join(parts)} ({100 * found.level:g}% CI{adjusted})"


def _panel(ax: Axes, content: Content, digits: int) -> None:
    """Draw one response's estimates, with their names on the left and their numbers on the right."""
    found, rows = content.found, content.rows
    statistics = found.statistics()
    values = statistics[["estimate", "conf_low", "conf_high"]].to_numpy()
    places = numbers.interval_places(statistics["conf_low"], statistics["conf_high"], digits)
    cells = effects.estimate_cells(found, statistics, places)
    heights = np.array([row.height for row in rows])
    y = np.cumsum(heights) - heights / 2
    texts = []
    for row, at in zip(rows, y, strict=True):
        if row.kind == "estimate":
            _interval(ax, row, at, values[row.place])
            texts.append(style.literal(numbers.with_minus(cells[row.place])))
        else:
            texts.append(style.literal(row.result))
    _dividers(ax, rows, y)
    if found.kind != "means":
        _line_of_no_effect(ax, values, found.scale.is_ratio)
    ax.xaxis.set_major_locator(MaxNLocator(5))
    if found.scale.is_ratio:
        _log_axis(ax)
    ax.set_yticks(y, [row.text for row in rows])
    ax.set_ylim(heights.sum(), 0)
    ax.set_xlabel(style.literal(_axis_label(found, content.words), 48), fontsize=FONT + 0.5)
    beside = ax.secondary_yaxis("right")
    beside.set_yticks(y, texts)
    for axes in (ax, beside):
        axes.tick_params(labelsize=FONT)
        axes.tick_params(axis="y", length=0)
        axes.spines[["top", "left", "right"]].set_visible(False)
    if content.counts:
        _write_counts(ax, content, y)
    for label, row in zip(ax.get_yticklabels(), rows, strict=True):
        names_everyone = row.is_overall and row is rows[0]
        label.set_fontweight("bold" if row.kind == "heading" or names_everyone else "normal")
        label.set_fontstyle("italic" if row.kind == "test" else "normal")
    if content.footnote:
        ax.annotate(
            content.footnote,
            (0.5, 0),
            (0, -5),
            xycoords=ax.xaxis.label,
            textcoords="offset points",
            ha="center",
            va="top",
            fontsize=FONT,
        )


def _interval(ax: Axes, row: Row, at: float, values: Array) -> None:
    estimate, low, high = values
    colour = style.series(row.series)["color"]
    ax.plot([low, high], [at, at], color=colour, lw=1.3)
    size = 6.5 if row.is_overall else 4.5
    ax.plot([estimate], [at], marker=style.marker(row.series + 1), markersize=size, color=colour)


def _dividers(ax: Axes, rows: list[Row], y: Array) -> None:
    """Draw a rule above each heading, and set the whole cohort apart on a band."""
    for row, at in zip(rows, y, strict=True):
        if row.kind == "heading":
            ax.axhline(at - row.height / 2, color=style.GREY, lw=0.3)
    depth = sum(row.height for row in rows if row.is_overall)
    if depth:
        ax.axhspan(0, depth, color=style.GREY, alpha=0.15, lw=0, zorder=0)
        ax.axhline(depth, color=style.ink(), lw=0.7)


def _line_of_no_effect(ax: Axes, values: Array, of_ratios: bool) -> None:
    """Mark a difference of 0 or a ratio of 1, unless that would squeeze the intervals into a corner."""
    positions = np.log(values[values > 0]) if of_ratios else values  # No effect is then at 0.
    positions = positions[np.isfinite(positions)]
    if not len(positions):
        return
    low, high = positions.min(), positions.max()
    slack = REACH * (high - low)
    if low - slack <= 0 <= high + slack:
        ax.axvline(1.0 if of_ratios else 0.0, color=style.GREY, lw=0.8, linestyle="--", zorder=0)


def _write_counts(ax: Axes, content: Content, y: Array) -> None:
    """Write the columns of subjects between the rows' names and the plot."""

    def write(text: str, at: float, across: float, up: float = 0, va: str = "center_baseline") -> None:
        ax.annotate(
            text,
            (0, at),
            (across, up),
            xycoords=ax.get_yaxis_transform(),
            textcoords="offset points",
            ha="center",
            va=va,
            fontsize=FONT,
            annotation_clip=False,
        )

    total = sum(column.width for column in content.counts)
    ax.tick_params(axis="y", pad=total + GAP)
    left = -total - GAP / 2
    for column in content.counts:
        middle = left + column.width / 2
        write(column.header, 0, middle, up=2, va="bottom")
        for row, at in zip(content.rows, y, strict=True):
            if row.kind == "estimate" and column.cells[row.place]:
                write(column.cells[row.place], at, middle)
        left += column.width
    lines = max(style.n_lines(column.header) for column in content.counts)
    title = "Held-out subjects" if is_held_out(content.found.record) else "Subjects"
    write(title, 0, -(total + GAP) / 2, up=4 + 1.25 * FONT * lines, va="bottom")


def _log_axis(ax: Axes) -> None:
    ax.set_xscale("log")
    decades = np.ptp(np.log10(ax.get_xlim()))
    if decades < 0.8:
        low, high = ax.get_xlim()
        ticks = np.array(MaxNLocator(5).tick_values(low - 1, high - 1)) + 1  # So that 1 is among them.
        ax.set_xticks(ticks[(ticks >= low) & (ticks <= high)])
    else:
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if decades < 2 else (1,), numticks=6))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.4g}"))
    ax.xaxis.set_minor_formatter(NullFormatter())
