"""Figures for choosing and judging a tree's size: the pruning path, cross-validation and stability."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from longcart._common.column import DATE
from longcart._common.kinds import CONTINUOUS
from longcart.report import resampled
from longcart.report.figures import style
from longcart.report.wording import Wording
from longcart.resampling.bootstrap import Replicate
from longcart.resampling.crossvalidation import CrossValidation

MOST_VARIABLES = 15
MOST_HISTOGRAMS = 4
LIGHT_BLUE = "#A6CEE3"


def prune_path(path: pd.DataFrame, ax: Axes | None) -> Axes:
    """Draw the number of leaves against γ."""
    ax = style.single(ax)
    gammas, leaves = path["gamma"].to_numpy(), path["n_leaves"].to_numpy()
    end = max(1.5 * gammas[-1], 10.0)  # The last tree is kept for every larger γ.
    ax.step([*gammas, end], [*leaves, leaves[-1]], where="post", color=style.BLUE)
    ax.plot(gammas, leaves, "o", color=style.BLUE, clip_on=False)
    ax.set_xscale("symlog", linthresh=10)
    ax.set(
        xlabel=style.literal("γ, the cost of a split in AIC"),
        ylabel="Leaves kept",
        xlim=(0, None),
        ylim=(0, leaves[0] + 1),
    )
    round_numbers = [m * 10**k for k in range(9) for m in (2, 5, 10)]
    ticks = [0] + [tick for tick in round_numbers if 5 <= tick <= ax.get_xlim()[1]]
    ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


def cross_validation(found: CrossValidation, measure: str, ax: Axes | None) -> Axes:
    """Draw the held-out `measure` of each size of tree, and mark the chosen one."""
    ax = style.single(ax)
    ax.errorbar(
        found.n_leaves,
        found.loglik,
        found.std_error,
        color=style.BLUE,
        marker="o",
        capsize=3,
        label=style.literal("± SE of the difference from the best"),
    )
    ax.axhline(found.loglik.max(), color=style.GREY, lw=0.8, linestyle=":")
    ax.plot(
        found.n_leaves[found.chosen],
        found.loglik[found.chosen],
        "s",
        markersize=13,
        markerfacecolor="none",
        color=style.ORANGE,
        label=style.literal(f"Chosen: γ = {found.gamma:.4g}"),
    )
    ax.set(xlabel="Leaves", ylabel=measure, xlim=(0.5, found.n_leaves[0] + 0.5))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    style.legend_below(ax, 2)
    return ax


def stability(words: Wording, replicates: list[Replicate]) -> Figure:
    """Draw how often each variable is used, how well each leaf recurs, and where the cuts fall."""
    record = words.record
    frame = resampled.variables(record, replicates)
    order = resampled.commonest_first(frame)[:MOST_VARIABLES]
    cut = [k for k in order if record.variables[k].kind == CONTINUOUS and frame["frequency"].iloc[k] > 0]
    cut = cut[:MOST_HISTOGRAMS]
    names = [style.literal(words.variable(k), 24) for k in order]
    lines = max(len(names) * max(map(style.n_lines, names)), len(record.leaves))
    fig, panels = style.grid(2 + len(cut), across=2, width=4.2, height=max(2.6, 0.9 + 0.2 * lines))
    _usage(panels[0], frame.iloc[order], names)
    _overlap(panels[1], words, replicates)
    for ax, k in zip(panels[2:], cut, strict=True):
        _cutoffs(ax, words, replicates, k)
    return fig


def _usage(ax: Axes, frame: pd.DataFrame, names: list[str]) -> None:
    places = np.arange(len(names))
    ax.barh(places, frame["frequency"], color=LIGHT_BLUE, label="Anywhere")
    ax.barh(places, frame["root_frequency"], color=style.BLUE, label="At the root")
    ax.set_yticks(places, names, fontsize=9)
    ax.set(xlim=(0, 1), ylim=(len(names) - 0.4, -0.6), xlabel="Trees that split on the variable")
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False, fontsize=9)


def _overlap(ax: Axes, words: Wording, replicates: list[Replicate]) -> None:
    names = [style.literal(words.node(leaf)) for leaf in words.record.leaves]
    places = np.arange(len(names))
    low, middle, high = np.quantile([tree.jaccard for tree in replicates], [0.1, 0.5, 0.9], axis=0)
    ax.errorbar(middle, places, xerr=[middle - low, high - middle], fmt="o", color=style.BLUE, capsize=3)
    ax.axvline(resampled.RECURS, color=style.GREY, lw=0.8, linestyle=":")
    ax.set_yticks(places, names, fontsize=9)
    ax.set(
        xlim=(0, 1.03), ylim=(len(names) - 0.4, -0.6), xlabel=style.literal("Overlap (median, 10% to 90%)")
    )


def _cutoffs(ax: Axes, words: Wording, replicates: list[Replicate], k: int) -> None:
    """Draw a histogram of variable k's first cutoffs, with a line at each of the original tree's."""
    record = words.record
    ax.hist(np.array(resampled.topmost(replicates, k), dtype=float), bins=25, color=LIGHT_BLUE)
    for node in record.root.walk():
        if node.split and node.split.variable == k and node.split.cutoff is not None:
            ax.axvline(node.split.cutoff, color=style.ink(), linestyle="--", lw=1.2)
    ax.set(xlabel=style.literal(f"First cutoff of {words.variable(k)}", 45), ylabel="Trees")
    ax.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    if record.variables[k].source == DATE:
        ax.xaxis.set_major_locator(MaxNLocator(3, integer=True))
        ax.xaxis.set_major_formatter(partial(_day, words, k))


def _day(words: Wording, k: int, days: float, _position: float) -> str:
    """Label a tick with its date, without the time of day."""
    return words.value(k, days)[: len("2000-01-31")]
