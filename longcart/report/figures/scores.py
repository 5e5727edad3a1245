"""The score process of one variable, with its critical boundary."""

import math

import numpy as np
from matplotlib.axes import Axes

from longcart._common.arrays import Array
from longcart._common.column import DATE, DURATION
from longcart._common.kinds import CONTINUOUS
from longcart.fitted.tree import FittedTree
from longcart.instability.trace import Trace
from longcart.report.figures import style
from longcart.report.wording import Wording

SECONDS = 86_400  # In a day.
MOST_TICKS = 30


def draw(
    words: Wording, k: int, values: Array, trace: Trace, terms: list[str], n_tested: int, ax: Axes | None
) -> Axes:
    """Draw the scores of variable k over its `values`, (K,), with a curve for each of the `terms`."""
    variable = words.record.variables[k]
    continuous = variable.kind == CONTINUOUS
    is_chi_square = continuous and words.record.selection.control.test == "robust"
    # The space keeps a legend from hiding a name that starts with an underscore.
    names = ["Sandwich statistic"] if is_chi_square else [f" {style.literal(term, 24)}" for term in terms]
    ax = style.single(ax, 6.4, 4.2 + 0.1 * len(names))
    if continuous:
        x = (values * SECONDS).astype("datetime64[s]") if variable.source == DATE else values
        _paths(ax, x, trace, names)
        ylabel = "χ² at each cut" if is_chi_square else "Cumulative score"
    else:
        _levels(ax, [words.value(k, value) for value in values], trace, names)
        ylabel = "Standardised score"
    _boundaries(ax, words.record, trace, n_tested, two_sided=not is_chi_square)
    ax.axhline(0, color="#CCCCCC", lw=0.6, zorder=0)

    xlabel = words.variable(k)
    if variable.source == DURATION:
        xlabel += " (days)"
    ax.set(xlabel=style.literal(xlabel, 70), ylabel=style.literal(ylabel))
    if ax.get_xticklabels()[0].get_rotation():  # Upright labels leave no room below.
        ax.legend(fontsize=9)
    else:
        longest = max(map(len, ax.get_legend_handles_labels()[1]))
        style.legend_below(ax, 2 if longest <= 40 else 1)
    return ax


def _boundaries(ax: Axes, record: FittedTree, trace: Trace, n_tested: int, two_sided: bool) -> None:
    """Draw the critical value, and the one adjusted for the number of variables if that differs."""
    control = record.selection.control
    # Simulated p-values need not agree with the boundary.
    kind = "asymptotic boundary" if control.nsim or record.site else "boundary"
    plain = f"{100 * control.alpha:g}% {kind}"
    names = (plain, f"{plain}, adjusted for {n_tested} variables")
    for bound, name, width in zip(trace.bounds, names, (0.8, 1.8), strict=False):
        ax.axhline(bound, color=style.GREY, lw=width, label=style.literal(name))
        if two_sided:
            ax.axhline(-bound, color=style.GREY, lw=width)


def _paths(ax: Axes, x: Array, trace: Trace, names: list[str]) -> None:
    marker = "o" if len(x) == 1 else ""  # A line through one point would not show.
    for j, (name, curve) in enumerate(zip(names, trace.curves, strict=True)):
        ax.step(x, curve, where="post", label=name, marker=marker, **style.series(j))


def _levels(ax: Axes, levels: list[str], trace: Trace, names: list[str]) -> None:
    places = np.arange(len(levels))
    for j, (name, curve) in enumerate(zip(names, trace.curves, strict=True)):
        dodge = 0.5 * ((j + 0.5) / len(names) - 0.5)  # The terms share half of a level's width.
        colour = style.series(j)["color"]
        ax.plot(places + dodge, curve, linestyle="", color=colour, marker=style.marker(j), label=name)
    step = math.ceil(len(levels) / MOST_TICKS)
    ticks = [style.literal(level[:24]) for level in levels[::step]]
    ax.set_xticks(places[::step], ticks, rotation=90 if sum(map(len, ticks)) > 50 else 0)
    ax.set_xlim(-0.5, len(levels) - 0.5)
