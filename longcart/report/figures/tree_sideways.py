"""A tree with a row for each node, which suits any depth and any length of name."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from longcart.report import rules
from longcart.report.equations import MOST_EFFECTS
from longcart.report.figures import style
from longcart.report.figures.canvas import SMALLEST, Canvas, Label, Place, Surround
from longcart.report.figures.tree_text import MOST_LEVELS, Drawing, split_pvalue
from longcart.tree.node import Node

MARGIN = 0.1  # Inches at each side of the page.
GUTTER = 0.4  # Inches to the left of each column of curves, for its ticks.


@dataclass(frozen=True)
class SidewaysLayout:
    """The measures and text of a sideways tree.

    Each node has its condition at its depth's indent. To its right a leaf has more text, and its curves.
    """

    drawing: Drawing
    width: float
    size: float  # Of the text, in points.
    indent: float
    conditions: dict[int, Label]
    leaves: dict[int, Label]
    leaves_left: float  # Where the leaves' text begins.
    heads: list[Label]  # Above each column of curves.
    panel_width: float
    panel_height: float
    surround: Surround

    def height_of(self, node: Node) -> float:
        condition = self.conditions[node.id].height
        if node.children:
            return condition + 0.01
        curves = self.panel_height + 0.06 if self.heads else 0.0
        return max(condition, self.leaves[node.id].height, curves) + 0.02

    @property
    def top(self) -> float:
        """Where the root's row begins."""
        return self.surround.top + max((label.height for label in self.heads), default=0.0)

    @property
    def height(self) -> float:
        rows = sum(map(self.height_of, self.drawing.root.walk()))
        time_axis = 0.42 if self.heads else 0.0
        return self.top + rows + time_axis + self.surround.bottom


def sideways(drawing: Drawing, width: float, room: float, droppable: bool) -> Canvas:
    """Draw a tree in the roomiest layout that is at most `room` high, or failing that in the tightest.

    If they are `droppable`, the curves are left out rather than overflow.
    """
    for layout in _layouts(drawing, width, droppable):
        if layout.height <= room:
            break
    canvas = Canvas(width, layout.height, layout.surround, drawing.ax)
    ys = _draw_rows(canvas, layout)
    _draw_curves(canvas, layout, ys)
    return canvas


def _layouts(drawing: Drawing, width: float, droppable: bool) -> Iterator[SidewaysLayout]:
    """The layouts to try, from the roomiest to the tightest."""
    most_lines = MOST_EFFECTS * len(drawing.words.responses)
    for size, panel_height in ((8.0, 0.85), (7.0, 0.7), (7.0, 0.6), (SMALLEST, 0.45)):
        yield _layout(drawing, width, size, panel_height, most_lines)
    if droppable or not drawing.artists:
        bare = replace(drawing, artists=[])
        for lines in (most_lines, 1, 0):
            for size in (7.0, SMALLEST):
                yield _layout(bare, width, size, panel_height=0.0, most_lines=lines)


def _layout(
    drawing: Drawing, width: float, size: float, panel_height: float, most_lines: int
) -> SidewaysLayout:
    """Lay a tree out with text of one size, and with at most so many lines of details in a leaf."""
    leaves = drawing.root.leaves()
    n_panels = len(drawing.artists)
    panel_width = min(1.7, 0.55 * width / n_panels - GUTTER) if n_panels else 0.0
    right = width - MARGIN - n_panels * (panel_width + GUTTER)  # Where the leaves' text must end.
    deepest = max(1, *(leaf.depth for leaf in leaves))
    indent = min(0.2, 0.25 * right / deepest)

    texts = {node.id: _condition(drawing, node) for node in drawing.root.walk()}
    ends = [MARGIN + indent * leaf.depth + Label([texts[leaf.id]], size).width for leaf in leaves]
    leaves_left = min(max(ends) + 0.15, 0.55 * right)
    splits_right = right if n_panels else width
    conditions = {}
    for node in drawing.root.walk():
        end = splits_right if node.children else leaves_left
        conditions[node.id] = Label.within([texts[node.id]], end - 0.15 - indent * node.depth, size)

    across = right - leaves_left
    details = drawing.details(across, size, most_lines)
    return SidewaysLayout(
        drawing=drawing,
        width=width,
        size=size,
        indent=indent,
        conditions=conditions,
        leaves={leaf.id: _leaf_label(drawing, leaf, details[leaf.id], across, size) for leaf in leaves},
        leaves_left=leaves_left,
        heads=[Label.within([artist.ylabel], panel_width + 0.3, size) for artist in drawing.artists],
        panel_width=panel_width,
        panel_height=panel_height,
        surround=drawing.surround(width, size, details, xlabel=False),
    )


def _condition(drawing: Drawing, node: Node) -> str:
    """What leads to a node, and what splits it."""
    text = rules.condition(drawing.words, node.id, MOST_LEVELS)
    if node.split:
        text += f", split by {drawing.words.variable(node.split.variable)} ({split_pvalue(node)})"
    return text


def _leaf_label(drawing: Drawing, leaf: Node, details: list[str], across: float, size: float) -> Label:
    """A leaf's heading and details. They share one line where that fits and saves height."""
    first, *others = drawing.heading(leaf) + details
    # Effects can be joined by semicolons, but the lines of an equation cannot.
    joinable = len(others) == 1 or (len(others) > 1 and drawing.has_focus)
    if joinable and not drawing.artists:
        joined = Label([f"{first}: {'; '.join(others)}"], size)
        if joined.width <= across:
            return joined
    return Label.within([first, *others], across, size)


def _draw_rows(canvas: Canvas, layout: SidewaysLayout) -> dict[int, float]:
    """Draw each node's text and branch, and return the middle of its row."""
    ys = {}
    top = layout.top
    for node in layout.drawing.root.walk():
        height = layout.height_of(node)
        bottom = top + height
        x = MARGIN + layout.indent * node.depth
        y = ys[node.id] = top + height / 2
        canvas.write(layout.conditions[node.id], x, y, "left")
        if node.id > 1:
            parent = node.id // 2
            stem = x - 0.75 * layout.indent
            start = ys[parent] + layout.conditions[parent].height / 2
            canvas.line([stem, stem, x - 0.03], [start, y, y])
        if not node.children:
            canvas.write(layout.leaves[node.id], layout.leaves_left, y, "left")
            canvas.ax.axhspan(
                top + 0.01,
                bottom - 0.01,
                xmin=(x - 0.02) / layout.width,
                xmax=1 - 0.03 / layout.width,
                color=style.GREY,
                alpha=0.07,
                lw=0,
            )
        top = bottom
    return ys


def _draw_curves(canvas: Canvas, layout: SidewaysLayout, ys: dict[int, float]) -> None:
    """Draw a column of panels for each response, at the right edge."""
    artists = layout.drawing.artists
    leaves = layout.drawing.root.leaves()
    across, down = layout.panel_width, layout.panel_height
    top = ys[leaves[0].id] - layout.height_of(leaves[0]) / 2
    for j, (artist, head) in enumerate(zip(artists, layout.heads, strict=True)):
        left = layout.width - 0.12 - (len(artists) - j) * (across + GUTTER) + GUTTER
        canvas.write(head, left + across / 2 - 0.08, top - head.height / 2)
        places = {leaf.id: Place(left, ys[leaf.id] - down / 2, across, down) for leaf in leaves}
        *others, last = canvas.panels(artist, places, layout.size)
        xlabel = Label.within([artist.xlabel], across, layout.size)
        last.set_xlabel(xlabel.text, fontsize=layout.size * canvas.scale, labelpad=1)
        for panel in others:
            panel.tick_params(labelbottom=False)
