"""A tree with a row for each node, which suits any depth and any length of name."""

from dataclasses import dataclass, replace

from longcart.report import frames, numbers
from longcart.report.figures import style
from longcart.report.figures.canvas import SMALLEST, Canvas, Label, Surround
from longcart.report.figures.tree_text import MOST_LEVELS, Drawing
from longcart.report.wording import MOST_EFFECTS
from longcart.tree.node import Node


@dataclass(frozen=True)
class SidewaysLayout:
    """A sideways layout. Each node has its condition at its depth's indent, and a leaf more text
    and its curves."""

    size: float
    indent: float
    conditions: dict[int, Label]
    leaves: dict[int, Label]
    heads: list[Label]
    column: float  # Where the leaves' text begins.
    panel: tuple[float, float]  # The width and height of each.
    frame: Surround

    def height_of(self, node: Node) -> float:
        own = self.conditions[node.id].height
        return (
            own + 0.01
            if node.children
            else max(own, self.leaves[node.id].height, self.panel[1] + 0.06 * bool(self.heads)) + 0.02
        )

    def height(self, root: Node) -> float:
        heading = max((label.height for label in self.heads), default=0.0)
        return (
            self.frame.top
            + heading
            + sum(map(self.height_of, root.walk()))
            + 0.42 * bool(self.heads)
            + self.frame.bottom
        )


def _rows(drawing: Drawing, width: float, size: float, panel_height: float, most: int) -> SidewaysLayout:
    words, root, k = drawing.words, drawing.root, len(drawing.artists)
    panel_width = min(1.7, 0.55 * width / k - 0.4) if k else 0.0
    right = width - 0.1 - k * (panel_width + 0.4)
    indent = min(0.2, 0.25 * right / max(1, *(leaf.depth for leaf in root.leaves())))
    said = {node.id: words.condition(node.id, MOST_LEVELS) for node in root.walk()}
    wanted = max(
        0.1 + indent * leaf.depth + Label([said[leaf.id]], size).width + 0.15 for leaf in root.leaves()
    )
    column = min(wanted, 0.55 * right)
    for node in root.walk():
        if node.split:
            said[node.id] += (
                f", split by {words.variable(node.split.variable)} "
                f"({numbers.stated(frames.split_pvalue(node))})"
            )
    conditions = {
        node.id: Label.within(
            [said[node.id]],
            (width if node.children and not k else right if node.children else column)
            - 0.15
            - indent * node.depth,
            size,
        )
        for node in root.walk()
    }
    details = drawing.details(right - column, size, most)
    leaves = {}
    for leaf in root.leaves():
        lines = drawing.heading(leaf) + details[leaf.id]
        on_one = Label([": ".join([lines[0], "; ".join(lines[1:])])], size)
        joinable = not k and len(lines) > 1 and (len(lines) == 2 or bool(words.record.selection.focus))
        leaves[leaf.id] = (
            on_one
            if joinable and on_one.width <= right - column
            else Label.within(lines, right - column, size)
        )
    heads = [Label.within([artist.ylabel], panel_width + 0.3, size) for artist in drawing.artists]
    frame = drawing.frame(width, size, details, xlabel=False)
    return SidewaysLayout(
        size, indent, conditions, leaves, heads, column, (panel_width, panel_height * bool(k)), frame
    )


def sideways(drawing: Drawing, width: float, room: float, droppable: bool) -> Canvas:
    """The roomiest layout that fits, or failing that the tightest."""
    most = MOST_EFFECTS * len(drawing.words.responses)
    tries = [
        (drawing, size, panel, most)
        for size, panel in ((8.0, 0.85), (7.0, 0.7), (7.0, 0.6), (SMALLEST, 0.45))
    ]
    if droppable or not drawing.artists:
        bare = replace(drawing, artists=[])
        tries += [(bare, size, 0.0, lines) for lines in (most, 1, 0) for size in (7.0, SMALLEST)]
    for drawing, size, panel, lines in tries:
        if (rows := _rows(drawing, width, size, panel, lines)).height(drawing.root) <= room:
            break
    root = drawing.root
    canvas = Canvas(width, rows.height(root), rows.frame, drawing.ax)
    y, ys = rows.frame.top + max((label.height for label in rows.heads), default=0.0), {}
    for node in root.walk():
        ys[node.id], y = y + rows.height_of(node) / 2, y + rows.height_of(node)
        x = 0.1 + rows.indent * node.depth
        canvas.write(rows.conditions[node.id], x, ys[node.id], "left")
        if node.id > 1:
            stem, start = x - 0.75 * rows.indent, ys[node.id // 2] + rows.conditions[node.id // 2].height / 2
            canvas.line([stem, stem, x - 0.03], [start, ys[node.id], ys[node.id]])
        if not node.children:
            canvas.write(rows.leaves[node.id], rows.column, ys[node.id], "left")
            canvas.ax.axhspan(
                y - rows.height_of(node) + 0.01,
                y - 0.01,
                (x - 0.02) / width,
                1 - 0.03 / width,
                color=style.GREY,
                alpha=0.07,
                lw=0,
            )
    _curves(canvas, drawing, rows, ys, width)
    return canvas


def _curves(
    canvas: Canvas, drawing: Drawing, rows: SidewaysLayout, ys: dict[int, float], width: float
) -> None:
    """A column of panels for each response, at the right edge."""
    root = drawing.root
    (across, down), k = rows.panel, len(drawing.artists)
    for j, (artist, head) in enumerate(zip(drawing.artists, rows.heads, strict=True)):
        x = width - 0.12 - (k - j) * (across + 0.4) + 0.4
        canvas.write(
            head,
            x + across / 2 - 0.08,
            ys[root.leaves()[0].id] - rows.height_of(root.leaves()[0]) / 2 - head.height / 2,
        )
        *others, last = canvas.panels(
            artist, {leaf.id: (x, ys[leaf.id] - down / 2, across, down) for leaf in root.leaves()}, rows.size
        )
        last.set_xlabel(
            "\n".join(map(style.literal, Label.within([artist.xlabel], across, rows.size).lines)),
            fontsize=rows.size * canvas.scale,
            labelpad=1,
        )
        for panel_axes in others:
            panel_axes.tick_params(labelbottom=False)
