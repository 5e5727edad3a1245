"""The subgroups' mean curves."""

import math
from itertools import product

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from longcart.report.figures import style
from longcart.report.figures.curves import CurveArtist

MOST_LEVELS = 5


def _name(artist: CurveArtist, node: int) -> str:
    words = artist.words
    return f"{words.node(node)}: {words.rule(node, MOST_LEVELS)}" if node > 1 else "All subjects"


def overlaid(
    artist: CurveArtist, nodes: list[int], width: float | None, title: str | None, ax: Axes | None
) -> Axes:
    lines = list(product(nodes, artist.curves.series))
    parts = (
        [_name(artist, node)] * (len(nodes) > 1 or not series) + [artist.name(series)] * bool(series)
        for node, series in lines
    )
    room = int(11 * (width or 6.8))
    names = [style.literal("; ".join(both), room) for both in parts]
    ax = style.single(
        ax, width or 6.8, 0.62 * (width or 6.8) + 0.19 * sum(name.count("\n") + 1 for name in names)
    )
    for k, (node, series) in enumerate(lines):
        artist.draw(
            ax, node, series, k, len(lines), label=f" {names[k]}" if names[k].startswith("_") else names[k]
        )
    artist.mark_times(ax, 8)
    ax.set(xlabel=style.literal(artist.xlabel, room), ylabel=style.literal(artist.ylabel, 40))
    above = [style.literal(text, room) for text in (title, " ".join(artist.notes)) if text]
    ax.set_title("\n".join(above), fontsize=9, loc="left")
    style.legend_below(ax)
    return ax


def in_panels(artists: list[CurveArtist], nodes: list[int], width: float | None, title: str | None) -> Figure:
    """A panel for each node, and those again for each response."""
    down = math.ceil(len(nodes) / (5 if len(artists) > 1 else 4))
    across = math.ceil(len(nodes) / down)
    width = width or min(7.0, 0.7 + 3 * across)
    each = (width - 0.7) / across
    titles = [style.literal(_name(artists[0], node), int(15 * each)) for node in nodes]
    handles, names = artists[0].handles()
    texts = dict.fromkeys(
        [*(artist.xlabel for artist in artists), " ".join(dict.fromkeys(n for a in artists for n in a.notes))]
    )
    footer = "\n".join(style.literal(text, int(14 * width)) for text in texts if text)
    heading = 0.125 * max(text.count("\n") + 1 for text in titles)
    fig = style.figure(
        width,
        down * (len(artists) * min(2.2, 0.3 + 0.8 * each) + heading)
        + 0.6
        + 0.3 * bool(names)
        + 0.3 * bool(title),
    )
    for r, artist in enumerate(artists):
        first = None
        for k, node in enumerate(nodes):
            place = ((k // across) * len(artists) + r) * across + k % across + 1
            ax = style.plain(fig.add_subplot(down * len(artists), across, place, sharex=first, sharey=first))
            first = first or ax
            artist.draw_all(ax, node, 0.8)
            artist.mark_times(ax, max(3, int(2.5 * each)), 8)
            ax.tick_params(labelsize=8, labelleft=k % across == 0)
            ax.set_title(titles[k] * (r == 0), fontsize=7.5, loc="left")
            ax.set_ylabel(style.literal(artist.ylabel, 24) * (k % across == 0), fontsize=8.5)
    fig.supxlabel(footer, fontsize=8.5)
    if names:
        columns = max(1, min(len(names), int(width / (0.6 + 0.07 * max(map(len, names))))))
        heading_text = style.literal(title, int(11 * width)) if title else None
        fig.legend(
            handles,
            names,
            loc="outside upper center",
            ncols=columns,
            frameon=False,
            fontsize=8.5,
            handlelength=3,
            title=heading_text,
        )
    elif title:
        fig.suptitle(style.literal(title, int(11 * width)), fontsize=10)
    return fig
