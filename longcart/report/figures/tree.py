"""The tree. Text is measured first and the figure made to fit, in inches, so that nothing overlaps."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.ticker import MaxNLocator

from longcart._common.errors import count
from longcart.report import frames, numbers
from longcart.report.curves import Curves
from longcart.report.document import wrap
from longcart.report.figures import style
from longcart.report.labels import show
from longcart.report.table import one_line
from longcart.report.wording import Wording
from longcart.tree.node import PRUNED, Node

FONT = 9.0  # points
LINE = 1.35 * FONT / 72
GAP = 0.22
PANEL = 1.0  # The height of a leaf's plot.
FULL_LEAVES = 16
MOST_LEVELS = 6
MOST_TERMS = 8
BOXES: dict[str, dict[str, Any]] = {
    "split": {"boxstyle": "round,pad=0.4", "facecolor": "#EAF2F8", "edgecolor": "#333333", "linewidth": 0.8},
    "leaf": {"boxstyle": "square,pad=0.4", "facecolor": "#F5F5F5", "edgecolor": "#999999", "linewidth": 0.6},
    "edge": {"boxstyle": "square,pad=0.15", "facecolor": "white", "edgecolor": "none"},
}


@dataclass(frozen=True)
class Label:
    """Lines of text in one of BOXES."""

    lines: list[str]
    box: str

    @property
    def width(self) -> float:
        font = FontProperties(size=FONT)
        points = max(
            text_to_path.get_text_width_height_descent(line or " ", font, False)[0] for line in self.lines
        )
        return 1.06 * points / 72 + 0.12

    @property
    def height(self) -> float:
        return LINE * len(self.lines) + (0.02 if self.box == "edge" else 0.1)


class Canvas:
    """Axes in which one unit is an inch, or less if the caller's axes are too small. y runs down."""

    def __init__(self, width: float, height: float, ax: Axes | None) -> None:
        self.ax = style.figure(width, height, "none").add_axes((0, 0, 1, 1)) if ax is None else ax
        room = np.array(self.ax.get_window_extent().size) / self.ax.figure.dpi
        self.scale = float(min(1.0, room[0] / width, room[1] / height))
        self.ax.set(xlim=(0, width), ylim=(height, 0))
        self.ax.set_axis_off()

    def write(self, label: Label, x: float, y: float, align: str = "center") -> None:
        text = "\n".join(style.literal(line) for line in label.lines)
        self.ax.text(
            x,
            y,
            text,
            ha=align,
            va="center",
            fontsize=FONT * self.scale,
            color="black",
            linespacing=1.2,
            bbox=BOXES[label.box],
        )

    def line(self, xs: list[float], ys: list[float]) -> None:
        self.ax.plot(xs, ys, color="#333333", lw=0.8, zorder=1)


def draw(
    words: Wording, look: str, maxdepth: int | None, at: Mapping[str, Any] | None, ax: Axes | None
) -> Figure:
    record = words.record
    root = record.root.collapse({node.id for node in record.root.walk() if node.depth == maxdepth}, PRUNED)
    compact = look == "compact" or (look == "auto" and len(root.leaves()) > FULL_LEAVES)
    labels = {node.id: _label(words, node, 70 if compact else 22) for node in root.walk()}
    edges = {
        node.id: Label(_lines(words.edge(node.id, MOST_LEVELS), 18), "edge")
        for node in root.walk()
        if node.id > 1
    }
    # Leaves take successive slots, and a split sits midway between its children.
    slot = {leaf.id: k + 0.5 for k, leaf in enumerate(root.leaves())}
    for node in reversed(list(root.walk())):
        if node.children:
            slot[node.id] = (slot[2 * node.id] + slot[2 * node.id + 1]) / 2
    if compact:
        canvas = _sideways(root, labels, edges, slot, ax)
    else:
        curves = Curves(words, at) if record.source.typical.time or at else None
        canvas = _downwards(words, root, labels, edges, slot, curves, ax)
    return canvas.ax.figure  # type: ignore[return-value]


def _lines(text: str, width: int) -> list[str]:
    return wrap(one_line(text), width)


def _fitted(text: str, inches: float) -> list[str]:
    """The fewest lines that are no wider than this."""
    options = (_lines(text, width) for width in range(max(len(text), 1), 0, -1))
    return next(lines for lines in options if Label(lines, "edge").width <= inches)


def _label(words: Wording, node: Node, width: int) -> Label:
    if node.split:
        p = numbers.pvalue(frames.split_pvalue(node))
        return Label(
            [*_lines(words.variable(node.split.variable), 22), f"p < {p[1:]}" if p[0] == "<" else f"p = {p}"],
            "split",
        )
    hidden = len(words.record.nodes[node.id].leaves())
    lines = [f"Node {node.id} (n = {words.record.source.likelihood(node.id).n_subjects:,})"]
    lines += [f"holds {count(hidden, 'subgroup')}"] * (hidden > 1)
    response, *pieces = words.equation(node.id, 2)
    if len(pieces) > MOST_TERMS + 1:
        pieces[MOST_TERMS:] = [f"+ {len(pieces) - MOST_TERMS} more terms"]
    equation = _lines(response, width)
    if len(whole := one_line(" ".join(pieces))) <= width:
        pieces = [whole]
    for piece in pieces:
        joined = f"{equation[-1]} {one_line(piece)}"
        equation[-1:] = [joined] if len(joined) <= width else [equation[-1], *_lines(piece, width)]
    return Label(lines + equation, "leaf")


def _levels(
    root: Node, size: dict[int, float], edge_size: dict[int, float]
) -> tuple[list[float], list[float], float]:
    """Positions along the depth: each level's splits, the edge labels after them, and the leaves."""
    middles, edge_middles, position = [], [], 0.1
    for depth in range(max(leaf.depth for leaf in root.leaves())):
        splits = [node for node in root.walk() if node.children and node.depth == depth]
        box = max(size[node.id] for node in splits)
        edge = max(edge_size[child.id] for node in splits for child in node.children)
        middles.append(position + box / 2)
        edge_middles.append(position + box + 0.06 + edge / 2)
        position += box + edge + 0.2
    return middles, edge_middles, position


def _sideways(
    root: Node, labels: dict[int, Label], edges: dict[int, Label], slot: dict[int, float], ax: Axes | None
) -> Canvas:
    step = max(label.height for label in (*labels.values(), *edges.values())) + 0.1
    xs, edge_xs, end = _levels(
        root, {k: v.width for k, v in labels.items()}, {k: v.width for k, v in edges.items()}
    )
    canvas = Canvas(
        end + max(labels[leaf.id].width for leaf in root.leaves()) + 0.2, step * len(root.leaves()) + 0.1, ax
    )
    for node in root.walk():
        y, x = 0.05 + step * slot[node.id], xs[node.depth] if node.children else end + 0.06
        canvas.write(labels[node.id], x, y, "center" if node.children else "left")
        if node.id > 1:
            before = xs[node.depth - 1]
            canvas.line([before, before, x], [0.05 + step * slot[node.id // 2], y, y])
            canvas.write(edges[node.id], edge_xs[node.depth - 1], y)
    return canvas


def _downwards(
    words: Wording,
    root: Node,
    labels: dict[int, Label],
    edges: dict[int, Label],
    slot: dict[int, float],
    curves: Curves | None,
    ax: Axes | None,
) -> Canvas:
    leaves = root.leaves()
    step = max(1.2, *(label.width for label in (*labels.values(), *edges.values()))) + GAP
    ys, edge_ys, top = _levels(
        root, {k: v.height for k, v in labels.items()}, {k: v.height for k, v in edges.items()}
    )
    bottom = top + max(labels[leaf.id].height for leaf in leaves)
    ylabel = _fitted(words.response, PANEL + 0.25)
    texts = [] if curves is None else [curves.xlabel, curves.note]
    footer = [line for text in texts if text for line in _fitted(text, step * len(leaves))]
    left = 0.05 if curves is None else 0.65 + LINE * len(ylabel)
    height = bottom + (0.1 if curves is None else PANEL + 0.55 + LINE * len(footer))
    canvas = Canvas(left + step * len(leaves) + 0.05, height, ax)
    for node in root.walk():
        x, label = left + step * slot[node.id], labels[node.id]
        y = ys[node.depth] if node.children else top + label.height / 2
        canvas.write(label, x, y)
        if node.id > 1:
            above = ys[node.depth - 1]
            canvas.line([left + step * slot[node.id // 2], x, x], [above, above, y])
            canvas.write(edges[node.id], x, edge_ys[node.depth - 1])
    if curves is not None:
        panels = [
            canvas.ax.inset_axes(
                (left + step * k + GAP / 2, bottom + 0.1, step - GAP, PANEL), transform=canvas.ax.transData
            )
            for k in range(len(leaves))
        ]
        _trajectories(panels, [leaf.id for leaf in leaves], curves, canvas.scale)
        panels[0].set_ylabel("\n".join(map(style.literal, ylabel)), fontsize=(FONT - 1) * canvas.scale)
        canvas.write(
            Label(footer, "edge"), left + step * len(leaves) / 2, height - 0.12 - LINE * len(footer) / 2
        )
    return canvas


def _trajectories(panels: list[Axes], leaves: list[int], curves: Curves, scale: float) -> None:
    for panel, leaf in zip(panels, leaves, strict=True):
        curve = curves.of(leaf, 0.95)
        if panel is not panels[0]:
            panel.sharex(panels[0])
            panel.sharey(panels[0])
        panel.fill_between(
            curve.x, curve.mean - curve.margin, curve.mean + curve.margin, color=style.BLUE, alpha=0.2, lw=0
        )
        panel.plot(
            curve.x,
            curve.mean,
            color=style.BLUE,
            lw=1.6 * scale,
            marker="o" if curves.ticks else "",
            markersize=3 * scale,
        )
        panel.tick_params(labelsize=(FONT - 2) * scale, length=2, pad=2, labelleft=panel is panels[0])
        panel.grid(axis="y", color="#DDDDDD", lw=0.5)
        panel.set_axisbelow(True)
        panel.spines[["top", "right"]].set_visible(False)
    first = panels[0]
    first.yaxis.set_major_locator(MaxNLocator(4))
    first.yaxis.set_major_formatter(lambda value, _: f"{value:z.6g}".replace("-", "−"))
    if curves.named:
        ends = np.array([0, len(curves.ticks) - 1])
        first.set_xticks(ends, [style.literal(show(curves.ticks[k])[:8]) for k in ends])
        first.set_xlim(-0.25 * ends[1], 1.25 * ends[1])
    else:
        first.xaxis.set_major_locator(MaxNLocator(3))
        first.xaxis.set_major_formatter(lambda value, _: f"{value:z.5g}".replace("-", "−"))
