"""The tree: drawn downwards while its leaves fit side by side, and otherwise sideways, a row for
each node."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from longcart.report.figures.canvas import SMALLEST, room_in
from longcart.report.figures.curves import CurveArtist
from longcart.report.figures.tree_downwards import downwards
from longcart.report.figures.tree_sideways import sideways
from longcart.report.figures.tree_text import Drawing
from longcart.report.wording import Wording
from longcart.tree.node import PRUNED

WIDTH, PAGE = 7.0, 9.5  # Inches across a journal's page, and down it.
FULL_LEAVES = 8


def draw(
    words: Wording,
    artists: list[CurveArtist],
    look: str,
    maxdepth: int | None,
    width: float | None,
    title: str | None,
    ax: Axes | None,
) -> Figure:
    record = words.record
    root = record.root.collapse({node.id for node in record.root.walk() if node.depth == maxdepth}, PRUNED)
    n = len(root.leaves())
    curves = look == "full" or (look == "auto" and n <= FULL_LEAVES)
    drawing = Drawing(words, root, artists * curves, title, ax)
    across, down = (width, PAGE) if ax is None else room_in(ax)
    canvas = None
    if look != "compact":
        natural = min(WIDTH, max(3.2, 0.7 + 1.75 * n))
        canvas = next(
            filter(
                None, (downwards(drawing, across or natural, down, size) for size in (8.0, 7.0, SMALLEST))
            ),
            None,
        )
    return (canvas or sideways(drawing, across or WIDTH, down, droppable=look == "auto")).ax.figure  # type: ignore[return-value]
