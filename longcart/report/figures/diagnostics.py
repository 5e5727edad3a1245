"""Residuals and random effects."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from longcart._common.arrays import Array
from longcart.inference.diagnostics import Diagnostics
from longcart.report.figures import style
from longcart.report.wording import Wording

MOST_POINTS = 20_000
DOTS: dict[str, Any] = {"s": 7, "color": style.BLUE, "alpha": 0.45, "linewidths": 0, "rasterized": True}


def draw(rows: list[tuple[str, Wording, Diagnostics]]) -> Figure:
    """One set of panels, or a row of them for each named set."""
    across = max(2 + (found.time is not None) + len(found.effects) for _, _, found in rows)
    fig, panels = style.grid(
        across * len(rows), across if len(rows) > 1 else 3, *((2.3, 2.1) if len(rows) > 1 else (3.2, 2.9))
    )
    for k, (name, words, found) in enumerate(rows):
        own = panels[k * across : (k + 1) * across]
        for spare in own[_draw_one(own, words, found) :]:
            spare.remove()
        own[0].set_title(style.literal(name, 30), loc="left", fontsize=9, fontweight="bold")
    return fig


def _draw_one(panels: list[Axes], words: Wording, found: Diagnostics) -> int:
    """Returns the number of panels used."""
    typical, unused = words.record.source.typical, iter(panels)
    residual = words.record.family.residual_word
    _scatter(ax := next(unused), found.fitted, found.residuals)
    ax.set(xlabel=style.literal(f"Fitted {words.response}", 28), ylabel=residual)
    if found.time is not None and typical.time is not None:
        _scatter(ax := next(unused), found.time, found.residuals)
        ax.set(xlabel=style.literal(words.name(typical.time), 28), ylabel=residual)
        if any(isinstance(tick, str) for tick in typical.ticks):
            ax.set_xticks(
                range(len(typical.ticks)),
                [style.literal(words.labels.level(typical.time, t), 6) for t in typical.ticks],
            )
    _normal_plot(next(unused), found.residuals, residual)
    for name, values in zip(words.readable_random_terms, found.effects, strict=True):
        _normal_plot(next(unused), values, style.literal(f"Random {name} / SD", 24))
    return len(panels) - len(list(unused))


def _scatter(ax: Axes, x: Array, y: Array) -> None:
    """The points, or an even sample of very many, and the mean of each tenth."""
    order = np.argsort(x, kind="stable")[: np.count_nonzero(~np.isnan(x))]
    shown = order[:: max(1, -(-len(order) // MOST_POINTS))]
    ax.scatter(x[shown], y[shown], **DOTS)
    ax.axhline(0, color=style.GREY, lw=0.8)
    if len(order):
        bins = np.searchsorted(np.unique(np.quantile(x[order], np.arange(1, 10) / 10)), x[order])
        sizes = np.bincount(bins)
        means = [np.bincount(bins, values[order])[sizes > 0] / sizes[sizes > 0] for values in (x, y)]
        ax.plot(*means, color=style.ink(), marker="o", markersize=3, lw=1.2)


def _normal_plot(ax: Axes, values: Array, name: str) -> None:
    ax.set(xlabel="Normal quantile", ylabel=name)
    if not len(values):
        ax.text(0.5, 0.5, "Zero variance", ha="center", transform=ax.transAxes)
        return
    ranks = np.unique(np.linspace(0, len(values) - 1, MOST_POINTS).astype(int))

    ax.scatter(special.ndtri((ranks + 0.5) / len(values)), np.sort(values)[ranks], **DOTS)
    lower, upper = np.quantile(values, [0.25, 0.75])
    ax.axline(
        (0, (lower + upper) / 2), slope=(upper - lower) / (2 * special.ndtri(0.75)), color=style.GREY, lw=0.8
    )
