"""The subgroups' mean curves."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from longcart.fitted.data import FitData
from longcart.report.curves import Curve, Curves
from longcart.report.figures import style
from longcart.report.labels import show
from longcart.report.wording import Wording

MOST_SUBJECTS = 200
MOST_LEVELS = 5


def overlaid(
    words: Wording, level: float | None, at: Mapping[str, Any] | None, data: FitData | None, ax: Axes | None
) -> Axes:
    curves, leaves = Curves(words, at), words.record.leaves
    names = [style.literal(f"Node {leaf}: {words.rule(leaf, MOST_LEVELS)}", 75) for leaf in leaves]
    found = [curves.of(leaf, level) for leaf in leaves]
    ax = style.single(ax, 6.8, 4.2 + 0.19 * sum(name.count("\n") + 1 for name in names))
    for k, (leaf, curve) in enumerate(zip(leaves, found, strict=True)):
        look = style.series(k)
        if data is not None:
            _subjects(ax, data, curves, leaf, look["color"])
        _curve(ax, curves, curve, {**look, "label": names[k]})
    ax.set(xlabel=style.literal(curves.xlabel, 70), ylabel=style.literal(words.response, 40))
    ax.set_title(style.literal(curves.note, 80), fontsize=9, loc="left")
    style.legend_below(ax)
    return ax


def in_panels(
    words: Wording, level: float | None, at: Mapping[str, Any] | None, data: FitData | None
) -> Figure:
    curves, leaves = Curves(words, at), words.record.leaves
    titles = [style.literal(f"Node {leaf}: {words.rule(leaf, MOST_LEVELS)}", 30) for leaf in leaves]
    found = [curves.of(leaf, level) for leaf in leaves]
    fig, panels = style.grid(
        len(leaves), 4, 2.7, 2.2 + 0.16 * max(title.count("\n") + 1 for title in titles), share=True
    )
    for ax, leaf, curve, title in zip(panels, leaves, found, titles, strict=True):
        if data is not None:
            _subjects(ax, data, curves, leaf, style.GREY)
        _curve(ax, curves, curve, {"color": style.BLUE})
        ax.set_title(title, fontsize=9, loc="left")
    footer = [style.literal(text, 35 * min(3, len(leaves))) for text in (curves.xlabel, curves.note) if text]
    fig.supxlabel("\n".join(footer), fontsize=10)
    fig.supylabel(style.literal(words.response, 30), fontsize=10)
    return fig


def _curve(ax: Axes, curves: Curves, curve: Curve, look: dict[str, Any]) -> None:
    if curve.margin.any():
        ax.fill_between(
            curve.x,
            curve.mean - curve.margin,
            curve.mean + curve.margin,
            color=look["color"],
            alpha=0.18,
            lw=0,
        )
    ax.plot(curve.x, curve.mean, lw=2, markersize=5, markevery=1 if curves.ticks else 20, zorder=3, **look)
    if curves.named:
        ax.set_xticks(curve.x, [style.literal(show(tick), 12) for tick in curves.ticks])


def _subjects(ax: Axes, data: FitData, curves: Curves, leaf: int, colour: str) -> None:
    everyone = np.sort(data.fits[leaf].subjects)
    chosen = everyone[np.linspace(0, len(everyone) - 1, min(len(everyone), MOST_SUBJECTS)).astype(int)]
    rows, column = np.flatnonzero(np.isin(data.rows.subject, chosen)), data.rows.columns[curves.time]
    time = column.take(rows).places(curves.ticks) if curves.named else column.values[rows]
    order = np.lexsort((time, data.rows.subject[rows]))
    points = np.column_stack([time, data.rows.y[rows]])[order]
    lines = np.split(points, np.flatnonzero(np.diff(data.rows.subject[rows][order])) + 1)
    ax.add_collection(LineCollection(lines, colors=colour, linewidths=0.5, alpha=0.25, zorder=1))
    if lone := [line[0] for line in lines if len(line) == 1]:
        x, y = np.transpose(lone)
        ax.scatter(x, y, s=3, color=colour, alpha=0.25, linewidths=0, zorder=1)
