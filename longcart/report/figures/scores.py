"""The score process of one variable, with its critical boundary."""

import numpy as np
from matplotlib.axes import Axes

from longcart._common.arrays import Array
from longcart._common.column import DATE, DURATION
from longcart._common.kinds import CONTINUOUS
from longcart.instability.trace import Trace
from longcart.report.figures import style
from longcart.report.wording import Wording


def draw(
    words: Wording, k: int, values: Array, trace: Trace, terms: list[str], n_tested: int, ax: Axes | None
) -> Axes:
    variable, control = words.record.variables[k], words.record.selection.control
    continuous = variable.kind == CONTINUOUS
    one_sided = continuous and control.test == "robust"
    # The space keeps a legend from hiding a name that starts with an underscore.
    names = ["Sandwich statistic"] if one_sided else [f" {style.literal(term, 24)}" for term in terms]
    ax = style.single(ax, 6.4, 4.2 + 0.1 * len(names))
    if continuous:
        _paths(
            ax, (values * 86_400).astype("datetime64[s]") if variable.source == DATE else values, trace, names
        )
    else:
        _levels(ax, [words.value(k, value) for value in values], trace, names)

    level = f"{100 * control.alpha:g}% {'asymptotic ' * bool(control.nsim or words.record.site)}boundary"
    for bound, name, width in zip(
        trace.bounds, (level, f"{level}, adjusted for {n_tested} variables"), (0.8, 1.8), strict=False
    ):
        ax.axhline(bound, color=style.GREY, lw=width, label=style.literal(name))
        if not one_sided:
            ax.axhline(-bound, color=style.GREY, lw=width)
    ax.axhline(0, color="#CCCCCC", lw=0.6, zorder=0)
    ylabel = "χ² at each cut" if one_sided else "Cumulative score" if continuous else "Standardised score"
    ax.set(
        xlabel=style.literal(words.variable(k) + " (days)" * (variable.source == DURATION), 70),
        ylabel=style.literal(ylabel),
    )
    if ax.get_xticklabels()[0].get_rotation():
        ax.legend(fontsize=9)
    else:
        style.legend_below(ax, 2)
    return ax


def _paths(ax: Axes, x: Array, trace: Trace, names: list[str]) -> None:
    for j, (name, curve) in enumerate(zip(names, trace.curves, strict=True)):
        ax.step(x, curve, where="post", label=name, marker="o" * (len(x) == 1), **style.series(j))


def _levels(ax: Axes, levels: list[str], trace: Trace, names: list[str]) -> None:
    places, every = np.arange(len(levels)), slice(None, None, -(-len(levels) // 30))
    for j, (name, curve) in enumerate(zip(names, trace.curves, strict=True)):
        shift, colour = 0.5 * ((j + 0.5) / len(names) - 0.5), style.series(j)["color"]
        ax.plot(places + shift, curve, linestyle="", color=colour, marker=style.marker(j), label=name)
    ticks = [style.literal(level[:24]) for level in levels[every]]
    ax.set_xticks(places[every], ticks, rotation=90 if sum(map(len, ticks)) > 50 else 0)
    ax.set_xlim(-0.5, len(levels) - 0.5)
