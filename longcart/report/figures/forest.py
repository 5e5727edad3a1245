"""A forest plot of means, slopes or contrasts."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from longcart._common.errors import LongCARTError
from longcart.inference.effects import NODE, Difference, Effects
from longcart.inference.grid import crossed
from longcart.report import effects, numbers
from longcart.report.document import with_minus
from longcart.report.figures import style
from longcart.report.labels import LabelsLike
from longcart.report.wording import Wording

FONT, LINE = 8, 0.135  # points; inches
MOST_ROWS = 300


@dataclass(frozen=True)
class Row:
    """A heading, or the quantity at some place among the statistics."""

    text: str
    place: int | None = None
    series: int = 0

    @property
    def height(self) -> float:
        """In lines."""
        return self.text.count("\n") + 1.5


def draw(
    results: list[Effects],
    labels: LabelsLike,
    digits: int,
    width: float | None,
    title: str | None,
    ax: Axes | None,
) -> Axes:
    if ax is not None and len(results) > 1:
        raise LongCARTError(
            "Several responses need a panel each. Leave out ax, or choose one with response(name)."
        )
    if sum(found.estimate.size for found in results) > MOST_ROWS:
        raise LongCARTError(
            f"A forest plot holds at most {MOST_ROWS} estimates. Give at fewer values, or prune the tree."
        )
    words = [Wording(found.record, labels) for found in results]
    rows = [_rows(found, own, int(5.6 * (width or 7))) for found, own in zip(results, words, strict=True)]
    heights = [LINE * sum(row.height for row in own) + 0.9 for own in rows]
    panels = (
        [ax]
        if ax
        else style.figure(width or 7, sum(heights) + 0.3 * bool(title)).subplots(
            len(rows), squeeze=False, height_ratios=heights
        )[:, 0]
    )
    for panel, found, own, lines in zip(panels, results, words, rows, strict=True):
        _panel(panel, found, own, lines, digits)
    if title and ax is None:
        panels[0].figure.suptitle(style.literal(title, int(11 * (width or 7))), fontsize=10)
    elif title:
        panels[0].set_title(style.literal(title, 50), fontsize=10)
    return panels[0]


def _rows(found: Effects, words: Wording, room: int) -> list[Row]:
    varied = {name: values for name, values in found.grid.axes.items() if len(values) > 1}
    names = (
        [
            ", ".join(_value(found, words, name, varied[name][k]) for name, k in point.items())
            for point in crossed({name: list(range(len(values))) for name, values in varied.items()}).to_dict(
                "records"
            )
        ]
        if varied
        else []
    )
    rows = []
    for j, node in enumerate(found.nodes):
        name = effects.cell(found, words, NODE, node)
        if not isinstance(node, Difference):
            name += (
                f": {words.rule(node, 5)}" * (node > 1)
                + f" (n = {found.record.source.likelihood(node).n_subjects:,})"
            )
        rows.append(Row(style.literal(name, room), None if names else j))
        rows += [Row(style.literal(text, room), j * len(names) + k, k) for k, text in enumerate(names)]
    return rows


def _value(found: Effects, words: Wording, name: str, value: object) -> str:
    text = effects.cell(found, words, name, value)
    return text if text[0].isalpha() and len(text) > 3 else f"{words.name(name)} {text}"


def _panel(ax: Axes, found: Effects, words: Wording, rows: list[Row], digits: int) -> None:
    values, heights = found.statistics(), np.array([row.height for row in rows])
    y, places = (
        np.cumsum(heights) - heights / 2,
        numbers.interval_places(values["conf_low"], values["conf_high"], digits),
    )
    texts = []
    for row, at in zip(rows, y, strict=True):
        if row.place is None:
            texts.append("")
            ax.axhline(at - row.height / 2, color=style.GREY, lw=0.3)
            continue
        estimate, low, high = values.loc[row.place, ["estimate", "conf_low", "conf_high"]]
        colour = style.series(row.series)["color"]
        ax.plot([low, high], [at, at], color=colour, lw=1.3)
        ax.plot([estimate], [at], marker=style.marker(row.series + 1), markersize=4.5, color=colour)
        texts.append(
            style.literal(
                with_minus(numbers.with_interval(estimate, low, high, places, effects.is_ratio(found)))
            )
        )
    if found.kind != "means":
        ax.axvline(float(effects.is_ratio(found)), color=style.GREY, lw=0.8, linestyle="--", zorder=0)
    ax.xaxis.set_major_locator(MaxNLocator(5))
    if effects.is_ratio(found):
        _log_axis(ax)
    ax.set_yticks(y, [row.text for row in rows])
    for label, row in zip(ax.get_yticklabels(), rows, strict=True):
        label.set_fontweight("bold" if row.place is None else "normal")
    ax.set_ylim(heights.sum(), 0)
    fixed = (
        f", {words.name(name)} {effects.cell(found, words, name, v[0])}"
        for name, v in found.grid.axes.items()
        if len(v) == 1
    )
    ax.set_xlabel(
        style.literal(f"{effects.quantity(found, words)}{''.join(fixed)} ({100 * found.level:g}% CI)", 48),
        fontsize=FONT + 0.5,
    )
    beside = ax.secondary_yaxis("right")
    beside.set_yticks(y, texts)
    for axes in (ax, beside):
        axes.tick_params(labelsize=FONT)
        axes.tick_params(axis="y", length=0)
        axes.spines[["top", "left", "right"]].set_visible(False)


def _log_axis(ax: Axes) -> None:
    ax.set_xscale("log")
    span = np.ptp(np.log10(ax.get_xlim()))
    ax.xaxis.set_major_locator(
        MaxNLocator(5) if span < 0.8 else LogLocator(subs=(1, 2, 5) if span < 2 else (1,), numticks=6)
    )
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.4g}"))
    ax.xaxis.set_minor_formatter(NullFormatter())
