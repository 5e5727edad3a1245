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


def prune_path(path: pd.DataFrame, ax: Axes | None) -> Axes:
    ax = style.single(ax)
    gammas, leaves = path["gamma"].to_numpy(), path["n_leaves"].to_numpy()
    ax.step([*gammas, max(1.5 * gammas[-1], 10.0)], [*leaves, leaves[-1]], where="post", color=style.BLUE)
    ax.plot(gammas, leaves, "o", color=style.BLUE, clip_on=False)
    ax.set_xscale("symlog", linthresh=10)
    ax.set(
        xlabel=style.literal("γ, the cost of a split in AIC"),
        ylabel="Leaves kept",
        xlim=(0, None),
        ylim=(0, leaves[0] + 1),
    )
    ticks = [0, *(m * 10**k for k in range(9) for m in (2, 5, 10) if 5 <= m * 10**k <= ax.get_xlim()[1])]
    ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


def cross_validation(found: CrossValidation, measure: str, ax: Axes | None) -> Axes:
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
    chosen = (found.n_leaves[found.chosen], found.loglik[found.chosen])
    ax.plot(
        *chosen,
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
    record = words.record
    frame = resampled.variables(record, replicates)
    order = np.argsort(-frame["frequency"].to_numpy(), kind="stable")[:MOST_VARIABLES].tolist()
    cut = [k for k in order if record.variables[k].kind == CONTINUOUS and frame["frequency"].iloc[k]][
        :MOST_HISTOGRAMS
    ]
    names = [style.literal(words.variable(k), 24) for k in order]
    lines = max(len(order) * max(name.count("\n") + 1 for name in names), len(record.leaves))
    fig, (usage, overlap, *histograms) = style.grid(2 + len(cut), 2, 4.2, max(2.6, 0.9 + 0.2 * lines))

    places = np.arange(len(order))
    usage.barh(places, frame["frequency"].iloc[order], color="#A6CEE3", label="Anywhere")
    usage.barh(places, frame["root_frequency"].iloc[order], color=style.BLUE, label="At the root")
    usage.set_yticks(places, names, fontsize=9)
    usage.set(xlim=(0, 1), ylim=(len(order) - 0.4, -0.6), xlabel="Trees that split on the variable")
    usage.xaxis.set_major_formatter(PercentFormatter(1))
    usage.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False, fontsize=9)

    low, middle, high = np.quantile([tree.jaccard for tree in replicates], [0.1, 0.5, 0.9], axis=0)
    places = np.arange(len(record.leaves))
    overlap.errorbar(middle, places, xerr=[middle - low, high - middle], fmt="o", color=style.BLUE, capsize=3)
    overlap.axvline(resampled.RECURS, color=style.GREY, lw=0.8, linestyle=":")
    overlap.set_yticks(places, [style.literal(words.node(leaf)) for leaf in record.leaves], fontsize=9)
    overlap.set(
        xlim=(0, 1.03), ylim=(len(places) - 0.4, -0.6), xlabel=style.literal("Overlap (median, 10% to 90%)")
    )

    for ax, k in zip(histograms, cut, strict=True):
        ax.hist(np.array(resampled.topmost(replicates, k), dtype=float), bins=25, color="#A6CEE3")
        for node in record.root.walk():
            if node.split and node.split.variable == k and node.split.cutoff is not None:
                ax.axvline(node.split.cutoff, color=style.ink(), linestyle="--", lw=1.2)
        ax.set(xlabel=style.literal(f"First cutoff of {words.variable(k)}", 45), ylabel="Trees")
        ax.yaxis.set_major_locator(MaxNLocator(5, integer=True))
        if record.variables[k].source == DATE:
            ax.xaxis.set_major_locator(MaxNLocator(3, integer=True))
            ax.xaxis.set_major_formatter(partial(_day, words, k))
    return fig


def _day(words: Wording, k: int, days: float, _: int) -> str:
    return words.value(k, days)[:10]
