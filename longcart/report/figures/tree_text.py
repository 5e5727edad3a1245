"""What a figure of a tree says, whichever way it is turned."""

from dataclasses import dataclass

from matplotlib.axes import Axes

from longcart._common.errors import count
from longcart.report.figures.canvas import Label, Surround
from longcart.report.figures.curves import CurveArtist
from longcart.report.wording import Wording
from longcart.tree.node import Node

MOST_LEVELS = 6


@dataclass(frozen=True)
class Drawing:
    """`artists` are empty for a tree with no curves."""

    words: Wording
    root: Node
    artists: list[CurveArtist]
    title: str | None
    ax: Axes | None

    def heading(self, node: Node) -> list[str]:
        record = self.words.record
        hidden = len(record.nodes[node.id].leaves())
        size = f"{self.words.node(node.id)} (n = {record.source.likelihood(node.id).n_subjects:,})"
        return [size, *[f"holds {count(hidden, 'subgroup')}"] * (hidden > 1)]

    def details(self, inches: float, size: float, most: int, box: str = "plain") -> dict[int, list[str]]:
        """Each leaf's focus effects or equations, if all of them fit in so many lines."""
        found = {}
        for leaf in self.root.leaves():
            if self.words.record.selection.focus and not self.words.record.parts:
                texts = [value for _, value in self.words.focus_effects(leaf.id)]
            else:
                texts = self.words.leaf(leaf.id, 2, readable=True)
            found[leaf.id] = _whole_terms(texts, inches, size, box)
        return found if max(map(len, found.values())) <= most else {node: [] for node in found}

    def frame(self, width: float, size: float, details: dict[int, list[str]], xlabel: bool) -> Surround:
        texts = [artist.xlabel for artist in self.artists if xlabel]
        notes = [note for artist in self.artists for note in artist.notes]
        if self.words.record.selection.focus and not self.words.record.parts and any(details.values()):
            names = "; ".join(name for name, _ in self.words.focus_effects(self.root.leaves()[0].id))
            event = f", with the event {self.words.outcome}" if self.words.has_named_event else ""
            notes.insert(0, f"Estimates (95% CI) are for {names}{event}.")
        texts += [" ".join(dict.fromkeys(notes))] * bool(notes)
        return Surround.of(self.title, list(dict.fromkeys(texts)), self.artists, width, size)


def _whole_terms(texts: list[str], inches: float, size: float, box: str) -> list[str]:
    """Lines that part no number from its term or its interval.

    A piece too wide for any line counts as many.
    """
    lines: list[str] = []
    for text in texts:
        pieces = (
            text.replace(" + ", "\n+ ")
            .replace(" − ", "\n− ")
            .replace(" = ", " =\n", 1)
            .replace(": ", ":\n")
            .split("\n")
        )
        for k, piece in enumerate(pieces):
            if k and Label([f"{lines[-1]} {piece}"], size, box).width <= inches:
                lines[-1] += f" {piece}"
            else:
                lines += [piece] * (1 if Label([piece], size, box).width <= inches else 99)
    return lines
