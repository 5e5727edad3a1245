"""Residuals and random effects."""

import math
from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from longcart._common.arrays import Array
from longcart.inference.diagnostics import Diagnostics
from longcart.report.figures import style
from longcart.report.wording import Wording

MOST_POINTS = 20_000


def draw(rows: list[tuple[str, Wording, Diagnostics]]) -> Figure:
    """Draw one set of panels, or a row of them for each named set."""
    across = max(_n_panels(found) for _, _, found in rows)
    if len(rows) > 1:
        fig, panels = style.grid(across * len(rows), across, width=2.3, height=2.1)
    else:
        fig, panels = style.grid(across, 3, width=3.2, height=2.9)
    for k, (name, words, found) in enumerate(rows):
        own = panels[k * across : (k + 1) * across]
        unused = iter(own)
        _draw_one(unused, words, found)
        for spare in unused:
            spare.remove()
        own[0].set_title(style.literal(name, 30), loc="left", fontsize=9, fontweight="bold")
    return fig


def _n_panels(found: Diagnostics) -> int:
    of_residuals = 2 if found.time is None else 3
    return of_residuals + len(found.effects)


def _draw_one(panels: Iterator[Axes], words: Wording, found: Diagnostics) -> None:
    """Draw one set, taking as many panels as it needs."""
    typical = words.record.source.typical
    residual = "Whitened residual" if words.record.design.covariance else words.record.family.residual_word
    ax = next(panels)
    _scatter(ax, found.fitted, found.residuals)
    ax.set(xlabel=style.literal(f"Fitted {words.response}", 28), ylabel=residual)
    if found.time is not None and typical.time is not None:
        ax = next(panels)
        _scatter(ax, found.time, found.residuals)
        ax.set(xlabel=style.literal(words.name(typical.time), 28), ylabel=residual)
        if any(isinstance(tick, str) for tick in typical.ticks):
            names = [style.literal(words.labels.level(typical.time, tick), 6) for tick in typical.ticks]
            ax.set_xticks(range(len(names)), names)
    _normal_plot(next(panels), found.residuals, residual)
    for name, values in zip(words.readable_random_terms, found.effects, strict=True):
        _normal_plot(next(panels), values, style.literal(f"Random {name} / SD", 24))


def _dots(ax: Axes, x: Array, y: Array) -> None:
    ax.scatter(x, y, s=7, color=style.BLUE, alpha=0.45, linewidths=0, rasterized=True)


def _scatter(ax: Axes, x: Array, y: Array) -> None:
    """Draw the points, or an even sample of very many, and the mean of each tenth."""
    order = np.argsort(x, kind="stable")[: np.count_nonzero(~np.isnan(x))]  # NaNs sort last.
    x, y = x[order], y[order]
    step = max(1, math.ceil(len(x) / MOST_POINTS))
    _dots(ax, x[::step], y[::step])
    ax.axhline(0, color=style.GREY, lw=0.8)
    if not len(x):
        return
    deciles = np.unique(np.quantile(x, np.arange(1, 10) / 10))
    bins = np.searchsorted(deciles, x)
    sizes = np.bincount(bins)
    filled = sizes > 0
    mean_x = np.bincount(bins, x)[filled] / sizes[filled]
    mean_y = np.bincount(bins, y)[filled] / sizes[filled]
    ax.plot(mean_x, mean_y, color=style.ink(), marker="o", markersize=3, lw=1.2)


def _normal_plot(ax: Axes, values: Array, name: str) -> None:
    """Draw sorted values against normal quantiles, with the line through their quartiles."""
    ax.set(xlabel="Normal quantile", ylabel=name)
    if not len(values):
        ax.text(0.5, 0.5, "Zero variance", ha="center", transform=ax.transAxes)
        return
    ranks = np.unique(np.linspace(0, len(values) - 1, MOST_POINTS).astype(int))
    _dots(ax, special.ndtri((ranks + 0.5) / len(values)), np.sort(values)[ranks])
    lower, upper = np.quantile(values, [0.25, 0.75])
    slope = (upper - lower) / (2 * special.ndtri(0.75))
    ax.axline((0, (lower + upper) / 2), slope=slope, color=style.GREY, lw=0.8)
