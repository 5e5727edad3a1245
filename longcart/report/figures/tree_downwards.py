"""A tree with its root at the top and its leaves side by side."""

from dataclasses import dataclass

from longcart.report import rules
from longcart.report.equations import MOST_EFFECTS
from longcart.report.figures.canvas import Canvas, Label, Place
from longcart.report.figures.tree_text import MOST_LEVELS, Drawing, split_pvalue
from longcart.tree.node import Node

NARROWEST = 1.02  # The inches across that a leaf needs, with text of up to 7 pt.
GAP = 0.14  # Inches between the leaves' curves.
PANEL = 1.0  # The height of those curves.
MOST_EQUATION_LINES = 3


@dataclass(frozen=True)
class NodeLabels:
    """The text of a tree, by node."""

    boxes: dict[int, Label]
    edges: dict[int, Label]  # On the edge above a node.
    details: dict[int, list[str]]  # The part of a leaf's box that is below its heading.


@dataclass(frozen=True)
class Tiers:
    """Positions down the page."""

    splits: list[float]  # By depth, the middle of the splits' boxes.
    edges: list[float]  # By depth, the middle of the labels on the edges below those.
    leaves: float  # The top of every leaf's box.


def downwards(drawing: Drawing, width: float, room: float, size: float) -> Canvas | None:
    """Draw a tree downwards, or give None if with text of this size it does not fit `width` by `room`."""
    root, artists = drawing.root, drawing.artists
    leaves = root.leaves()
    ylabels = [Label.within([artist.ylabel], PANEL + 0.15, size) for artist in artists]
    left = 0.42 + max(label.height for label in ylabels) if artists else 0.05
    step = (width - left - 0.08) / len(leaves)
    if step < NARROWEST * max(size / 7, 1):
        return None
    labels = _labels(drawing, step - 0.06, size)
    if labels is None:
        return None

    surround = drawing.surround(width, size, labels.details, xlabel=True)
    tiers = _tiers(root, labels, surround.top)
    curves_top = tiers.leaves + max(labels.boxes[leaf.id].height for leaf in leaves) + 0.1
    ticks = 0.3 if any(artist.curves.named for artist in artists) else 0.2
    height = curves_top + len(artists) * (PANEL + ticks) + surround.bottom
    if height > room:
        return None

    canvas = Canvas(width, height, surround, drawing.ax)
    xs = _middles(root, left, step)
    _branches(canvas, root, labels, xs, tiers)
    panel_width = step - GAP
    for row, (artist, ylabel) in enumerate(zip(artists, ylabels, strict=True)):
        top = curves_top + row * (PANEL + ticks)
        places = {leaf.id: Place(xs[leaf.id] - panel_width / 2, top, panel_width, PANEL) for leaf in leaves}
        first, *others = canvas.panels(artist, places, size)
        first.set_ylabel(ylabel.text, fontsize=size * canvas.scale, labelpad=2)
        for panel in others:
            panel.tick_params(labelleft=False)
    return canvas


def _labels(drawing: Drawing, across: float, size: float) -> NodeLabels | None:
    """Fit every box and edge label within so many inches, or give None if a word or an effect is wider."""
    words = drawing.words
    most_lines = MOST_EFFECTS if drawing.has_focus else MOST_EQUATION_LINES
    details = drawing.details(across, size, most_lines * len(words.responses), "leaf")
    if drawing.has_focus and not any(details.values()):
        return None

    boxes, edges = {}, {}
    every_line = []
    for node in drawing.root.walk():
        if node.split:
            lines = [words.variable(node.split.variable), split_pvalue(node)]
        else:
            lines = drawing.heading(node) + details[node.id]
        boxes[node.id] = Label.within(lines, across, size, "split" if node.split else "leaf")
        every_line += lines
        if node.id > 1:
            edge = rules.edge(words, node.id, MOST_LEVELS)
            edges[node.id] = Label.within([edge], across, size)
            every_line.append(edge)
    every_word = " ".join(every_line).split()
    if Label(every_word, size, "leaf").width > across:
        return None
    return NodeLabels(boxes, edges, details)


def _tiers(root: Node, labels: NodeLabels, top: float) -> Tiers:
    split_middles, edge_middles = [], []
    for depth in range(max(leaf.depth for leaf in root.leaves())):
        splits = [node for node in root.walk() if node.children and node.depth == depth]
        box = max(labels.boxes[node.id].height for node in splits)
        edge = max(labels.edges[child.id].height for node in splits for child in node.children)
        split_middles.append(top + box / 2)
        edge_middles.append(top + box + 0.03 + edge / 2)
        top += box + edge + 0.12
    return Tiers(split_middles, edge_middles, leaves=top)


def _middles(root: Node, left: float, step: float) -> dict[int, float]:
    """Each node's position across the page. A split sits midway between its children."""
    xs = {leaf.id: left + step * (k + 0.5) for k, leaf in enumerate(root.leaves())}
    for node in reversed(list(root.walk())):
        if node.children:
            xs[node.id] = sum(xs[child.id] for child in node.children) / 2
    return xs


def _branches(canvas: Canvas, root: Node, labels: NodeLabels, xs: dict[int, float], tiers: Tiers) -> None:
    """Draw the boxes, and the labelled lines between them."""
    for node in root.walk():
        box = labels.boxes[node.id]
        x = xs[node.id]
        y = tiers.splits[node.depth] if node.children else tiers.leaves + box.height / 2
        canvas.write(box, x, y)
        if node.id > 1:
            parent_x = xs[node.id // 2]
            parent_y = tiers.splits[node.depth - 1]
            canvas.line([parent_x, x, x], [parent_y, parent_y, y])
            canvas.write(labels.edges[node.id], x, tiers.edges[node.depth - 1], covering=True)
