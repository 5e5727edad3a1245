"""Residuals and random effects."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from longcart._common.arrays import Array
from longcart.fitted.data import FitData
from longcart.report.figures import style
from longcart.report.labels import show
from longcart.report.wording import Wording

MOST_POINTS = 20_000
DOTS = {"s": 7, "color": style.BLUE, "alpha": 0.45, "linewidths": 0, "rasterized": True}


def draw(words: Wording, data: FitData, fitted: Array) -> Figure:
    """Everything is scaled within its leaf, as each has its own variances."""
    leaves, rows, typical = words.record.leaves, data.rows_of(1), data.typical
    residuals, leaf_of_row = data.rows.y[rows] - fitted, data.membership(leaves)[data.rows.subject[rows]]
    for leaf in leaves:
        residuals[leaf_of_row == leaf] /= np.sqrt(data.estimates(leaf).scale)
    against = [(f"Fitted {words.response}", fitted)]
    if typical.time is not None:
        against.append((words.name(typical.time), data.rows.columns[typical.time].values[rows]))

    fig, panels = style.grid(len(against) + 1 + len(words.random_terms), 3, 3.2, 2.9)
    for ax, (name, x) in zip(panels, against, strict=False):
        _scatter(ax, x, residuals)
        ax.set(xlabel=style.literal(name, 36), ylabel="Residual / SD")
    if typical.time is not None and (column := data.rows.columns[typical.time]).levels:
        panels[1].set_xticks(
            range(len(column.levels)), [style.literal(show(level), 10) for level in column.levels]
        )
    _normal_plot(panels[len(against)], residuals, "Residual / SD")
    effects = data.random_effects(leaves)
    for ax, name, values in zip(panels[len(against) + 1 :], words.random_terms, effects, strict=True):
        by_leaf = (values[data.fits[leaf].subjects] for leaf in leaves)
        scaled = [part / part.std() for part in by_leaf if part.std() > 0]
        _normal_plot(ax, np.concatenate([[], *scaled]), style.literal(f"Random {name} / SD", 30))
    return fig


def _scatter(ax: Axes, x: Array, y: Array) -> None:
    """The points, or an even sample of very many, and the mean of each tenth."""
    order = np.argsort(x, kind="stable")[: np.count_nonzero(~np.isnan(x))]
    shown = order[:: max(1, -(-len(order) // MOST_POINTS))]
    ax.scatter(x[shown], y[shown], **DOTS)  # type: ignore[arg-type]
    ax.axhline(0, color=style.GREY, lw=0.8)
    if len(order):
        bins = np.searchsorted(np.unique(np.quantile(x[order], np.arange(1, 10) / 10)), x[order])
        sizes = np.bincount(bins)
        means = [np.bincount(bins, values[order])[sizes > 0] / sizes[sizes > 0] for values in (x, y)]
        ax.plot(*means, color="black", marker="o", markersize=3, lw=1.2)


def _normal_plot(ax: Axes, values: Array, name: str) -> None:
    ax.set(xlabel="Normal quantile", ylabel=name)
    if not len(values):
        ax.text(0.5, 0.5, "Zero variance in every leaf", ha="center", transform=ax.transAxes)
        return
    ranks = np.unique(np.linspace(0, len(values) - 1, MOST_POINTS).astype(int))
    ax.scatter(special.ndtri((ranks + 0.5) / len(values)), np.sort(values)[ranks], **DOTS)  # type: ignore[arg-type]
    lower, upper = np.quantile(values, [0.25, 0.75])
    ax.axline(
        (0, (lower + upper) / 2), slope=(upper - lower) / (2 * special.ndtri(0.75)), color=style.GREY, lw=0.8
    )
