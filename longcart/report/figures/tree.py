"""The figure of a tree: downwards while its leaves fit side by side, and otherwise sideways."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from longcart.report.figures import style
from longcart.report.figures.canvas import SMALLEST, Canvas, room_in
from longcart.report.figures.curves import CurveArtist
from longcart.report.figures.tree_downwards import downwards
from longcart.report.figures.tree_sideways import sideways
from longcart.report.figures.tree_text import Drawing
from longcart.report.wording import Wording
from longcart.tree.node import PRUNED

WIDTH, PAGE = 7.0, 9.5  # Inches across a journal's page, and down it.
FULL_LEAVES = 8  # By default, a tree with more leaves has no curves.


def draw(
    words: Wording,
    artists: list[CurveArtist],
    look: str,
    maxdepth: int | None,
    width: float | None,
    title: str | None,
    ax: Axes | None,
) -> Figure:
    """Draw a tree in the look "auto", "full" or "compact", with the nodes at `maxdepth` as leaves."""
    root = words.record.root
    root = root.collapse({node.id for node in root.walk() if node.depth == maxdepth}, PRUNED)
    has_curves = look == "full" or (look == "auto" and len(root.leaves()) <= FULL_LEAVES)
    drawing = Drawing(words, root, artists if has_curves else [], title, ax)
    height = PAGE
    if ax is not None:
        width, height = room_in(ax)
    canvas = None if look == "compact" else _largest_downwards(drawing, width, height)
    if canvas is None:
        canvas = sideways(drawing, width or WIDTH, height, droppable=look == "auto")
    return style.figure_of(canvas.ax)


def _largest_downwards(drawing: Drawing, width: float | None, height: float) -> Canvas | None:
    """Draw a tree downwards with the largest text that fits, or give None if none does."""
    natural = min(WIDTH, max(3.2, 0.7 + 1.75 * len(drawing.root.leaves())))
    for size in (8.0, 7.0, SMALLEST):
        canvas = downwards(drawing, width or natural, height, size)
        if canvas is not None:
            return canvas
    return None
