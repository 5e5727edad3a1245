"""A tree with its root at the top and its leaves side by side."""

from longcart.report import frames, numbers
from longcart.report.figures import style
from longcart.report.figures.canvas import Canvas, Label
from longcart.report.figures.tree_text import MOST_LEVELS, Drawing
from longcart.report.wording import MOST_EFFECTS
from longcart.tree.node import Node

NARROWEST, GAP, PANEL = 1.02, 0.14, 1.0  # inches


def downwards(drawing: Drawing, width: float, room: float, size: float) -> Canvas | None:
    """None if the leaves do not fit side by side with text of this size."""
    root, leaves, artists = drawing.root, drawing.root.leaves(), drawing.artists
    ylabels = [Label.within([artist.ylabel], PANEL + 0.15, size) for artist in artists]
    left = 0.42 + max(label.height for label in ylabels) if artists else 0.05
    step = (width - left - 0.08) / len(leaves)
    if step < NARROWEST * max(size / 7, 1) or (written := _written(drawing, step - 0.06, size)) is None:
        return None

    details, labels, edges = written
    frame = drawing.frame(width, size, details, xlabel=True)
    *_, top = _levels(root, labels, edges, frame.top)
    bottom = top + max(labels[leaf.id].height for leaf in leaves) + 0.1
    ticks = 0.2 + 0.1 * any(artist.curves.named for artist in artists)
    height = bottom + len(artists) * (PANEL + ticks) + frame.bottom
    if height > room:
        return None
    canvas = Canvas(width, height, frame, drawing.ax)
    xs = {leaf.id: left + step * (k + 0.5) for k, leaf in enumerate(leaves)}
    _branches(canvas, root, xs, labels, edges, frame.top)
    for row, (artist, ylabel) in enumerate(zip(artists, ylabels, strict=True)):
        boxes = {
            leaf.id: (xs[leaf.id] - (step - GAP) / 2, bottom + row * (PANEL + ticks), step - GAP, PANEL)
            for leaf in leaves
        }
        first, *others = canvas.panels(artist, boxes, size)
        first.set_ylabel(
            "\n".join(map(style.literal, ylabel.lines)), fontsize=size * canvas.scale, labelpad=2
        )
        for panel in others:
            panel.tick_params(labelleft=False)
    return canvas


def _levels(
    root: Node, labels: dict[int, Label], edges: dict[int, Label], position: float
) -> tuple[list[float], list[float], float]:
    """Positions down the page: each level's splits, the edge labels after them, and the leaves."""
    middles, edge_middles = [], []
    for depth in range(max(leaf.depth for leaf in root.leaves())):
        splits = [node for node in root.walk() if node.children and node.depth == depth]
        box = max(labels[node.id].height for node in splits)
        edge = max(edges[child.id].height for node in splits for child in node.children)
        middles.append(position + box / 2)
        edge_middles.append(position + box + 0.03 + edge / 2)
        position += box + edge + 0.12
    return middles, edge_middles, position


def _branches(
    canvas: Canvas,
    root: Node,
    xs: dict[int, float],
    labels: dict[int, Label],
    edges: dict[int, Label],
    start: float,
) -> None:
    """The boxes and the lines between them, given where each leaf lies across the page."""
    (ys, edge_ys, top), xs = _levels(root, labels, edges, start), dict(xs)
    for node in reversed(list(root.walk())):  # A split sits midway between its children.
        xs.setdefault(node.id, (xs.get(2 * node.id, 0.0) + xs.get(2 * node.id + 1, 0.0)) / 2)
    for node in root.walk():
        x, y = xs[node.id], ys[node.depth] if node.children else top + labels[node.id].height / 2
        canvas.write(labels[node.id], x, y)
        if node.id > 1:
            canvas.line([xs[node.id // 2], x, x], [ys[node.depth - 1], ys[node.depth - 1], y])
            canvas.write(edges[node.id], x, edge_ys[node.depth - 1], covering=True)


def _written(
    drawing: Drawing, across: float, size: float
) -> tuple[dict[int, list[str]], dict[int, Label], dict[int, Label]] | None:
    """By node: a leaf's details, the box and the edge above it. None if a word or an effect does not fit."""
    words, root, leaves = drawing.words, drawing.root, drawing.root.leaves()
    most = MOST_EFFECTS if words.record.selection.focus else 3
    details = drawing.details(across, size, most * len(words.responses), "leaf")
    texts = {node.id: drawing.heading(node) + details.get(node.id, []) for node in leaves}
    texts |= {
        n.id: [words.variable(n.split.variable), numbers.stated(frames.split_pvalue(n))]
        for n in root.walk()
        if n.split
    }
    labels = {
        k: Label.within(lines, across, size, "leaf" if k in details else "split")
        for k, lines in texts.items()
    }
    conditions = {node.id: [words.edge(node.id, MOST_LEVELS)] for node in root.walk() if node.id > 1}
    edges = {k: Label.within(lines, across, size) for k, lines in conditions.items()}
    every = [
        word for lines in (*texts.values(), *conditions.values()) for line in lines for word in line.split()
    ]
    lacks_effects = bool(words.record.selection.focus) and not any(details.values())
    if lacks_effects or Label(every, size, "leaf").width > across:
        return None
    return details, labels, edges
