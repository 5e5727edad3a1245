"""The subgroups' mean curves."""

import math
from itertools import product

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from longcart.inference.curves import Series
from longcart.report import rules
from longcart.report.figures import style
from longcart.report.figures.curves import CurveArtist

MOST_LEVELS = 5


def _name(artist: CurveArtist, node: int) -> str:
    words = artist.words
    return rules.named(words.node(node), rules.rule(words, node, MOST_LEVELS)) if node > 1 else "All subjects"


def _curve_name(artist: CurveArtist, node: int, series: Series, several_nodes: bool) -> str:
    if not series:
        return _name(artist, node)
    if several_nodes:
        return f"{_name(artist, node)}; {artist.name(series)}"
    return artist.name(series)


def overlaid(
    artist: CurveArtist, nodes: list[int], width: float | None, title: str | None, ax: Axes | None
) -> Axes:
    """Draw the curves of all these nodes on one Axes, with a legend below."""
    width = width or 6.8
    room = int(11 * width)  # Letters on a line.
    curves = list(product(nodes, artist.curves.series))
    names = [
        style.literal(_curve_name(artist, node, series, len(nodes) > 1), room) for node, series in curves
    ]
    legend_height = 0.19 * sum(map(style.n_lines, names))
    ax = style.single(ax, width, 0.62 * width + legend_height)
    for k, (node, series) in enumerate(curves):
        # The space keeps a legend from hiding a name that starts with an underscore.
        label = f" {names[k]}" if names[k].startswith("_") else names[k]
        artist.draw(ax, node, series, k, len(curves), label=label)
    artist.mark_times(ax, 8)
    ax.set(xlabel=style.literal(artist.xlabel, room), ylabel=style.literal(artist.ylabel, 40))
    above = [style.literal(text, room) for text in (title, " ".join(artist.notes)) if text]
    ax.set_title("\n".join(above), fontsize=9, loc="left")
    style.legend_below(ax)
    return ax


def in_panels(artists: list[CurveArtist], nodes: list[int], width: float | None, title: str | None) -> Figure:
    """Draw a panel for each node. Each response has a row of them, on scales of its own."""
    most_across = 5 if len(artists) > 1 else 4
    down = math.ceil(len(nodes) / most_across)
    across = math.ceil(len(nodes) / down)
    width = width or min(7.0, 0.7 + 3 * across)
    panel_width = (width - 0.7) / across
    panel_height = min(2.2, 0.3 + 0.8 * panel_width)
    titles = [style.literal(_name(artists[0], node), int(15 * panel_width)) for node in nodes]
    titles_height = 0.125 * max(map(style.n_lines, titles))
    handles, names = artists[0].handles()
    height = down * (len(artists) * panel_height + titles_height) + 0.6
    if names:
        height += 0.3
    if title:
        height += 0.3

    fig = style.figure(width, height)
    for r, artist in enumerate(artists):
        first = None
        for k, node in enumerate(nodes):
            block, column = divmod(k, across)
            row = block * len(artists) + r
            place = row * across + column + 1
            ax = style.plain(fig.add_subplot(down * len(artists), across, place, sharex=first, sharey=first))
            first = first or ax
            artist.draw_all(ax, node, 0.8)
            artist.mark_times(ax, most=max(3, int(2.5 * panel_width)), room=8)
            ax.tick_params(labelsize=8, labelleft=column == 0)
            ax.set_title(titles[k] if r == 0 else "", fontsize=7.5, loc="left")
            ax.set_ylabel(style.literal(artist.ylabel, 24) if column == 0 else "", fontsize=8.5)
    fig.supxlabel(_footer(artists, int(14 * width)), fontsize=8.5)

    heading = style.literal(title, int(11 * width)) if title else None
    if names:  # The legend takes the title's place, and so carries it.
        entry_width = 0.6 + 0.07 * max(map(len, names))
        fig.legend(
            handles,
            names,
            loc="outside upper center",
            ncols=max(1, min(len(names), int(width / entry_width))),
            frameon=False,
            fontsize=8.5,
            handlelength=3,
            title=heading,
        )
    elif heading is not None:
        fig.suptitle(heading, fontsize=10)
    return fig


def _footer(artists: list[CurveArtist], room: int) -> str:
    """The name of the time axis and the notes on the curves, with nothing said twice."""
    notes = [note for artist in artists for note in artist.notes]
    texts = [artist.xlabel for artist in artists]
    texts.append(" ".join(dict.fromkeys(notes)))
    return "\n".join(style.literal(text, room) for text in dict.fromkeys(texts) if text)
