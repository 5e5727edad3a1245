"""What a figure of a tree says, whichever way it is turned."""

from dataclasses import dataclass
from string import ascii_lowercase

from matplotlib.axes import Axes

from longcart._common.errors import count
from longcart.report import equations, frames, numbers
from longcart.report.figures.canvas import Box, Label, Surround
from longcart.report.figures.curves import CurveArtist
from longcart.report.wording import Wording
from longcart.tree.node import Node

MOST_LEVELS = 6


@dataclass(frozen=True)
class Drawing:
    """A tree that is to be drawn. `artists` are empty if it has no curves."""

    words: Wording
    root: Node
    artists: list[CurveArtist]
    title: str | None
    ax: Axes | None

    @property
    def has_focus(self) -> bool:
        return bool(self.words.record.selection.focus)

    @property
    def _names_effects_below(self) -> bool:
        """Whether the leaves hold bare estimates, which the footer names."""
        return self.has_focus and not self.words.record.parts

    def heading(self, leaf: Node) -> list[str]:
        """A leaf's name and size, and the number of subgroups that `maxdepth` hides in it."""
        record = self.words.record
        lines = [f"{self.words.node(leaf.id)} (n = {record.source.likelihood(leaf.id).n_subjects:,})"]
        hidden = len(record.nodes[leaf.id].leaves())
        if hidden > 1:
            lines.append(f"holds {count(hidden, 'subgroup')}")
        return lines

    def details(self, inches: float, size: float, most: int, box: Box = "plain") -> dict[int, list[str]]:
        """Each leaf's focus effects or equations. None has any unless all fit in `most` lines."""
        leaves = [leaf.id for leaf in self.root.leaves()]
        found = {}
        for leaf in leaves:
            if self._names_effects_below:
                texts = _keyed([effect.estimate for effect in equations.focus_effects(self.words, leaf)])
            else:
                texts = equations.leaf_lines(self.words, leaf, 2, readable=True)
            lines = _whole_terms(texts, inches, size, box)
            if lines is None or len(lines) > most:
                return {leaf: [] for leaf in leaves}
            found[leaf] = lines
        return found

    def surround(self, width: float, size: float, details: dict[int, list[str]], xlabel: bool) -> Surround:
        """The title, legend and footer. With `xlabel`, the footer starts by naming the curves' axis."""
        words = self.words
        notes = []
        if self._names_effects_below and any(details.values()):
            effects = equations.focus_effects(words, self.root.leaves()[0].id)
            names = "; ".join(_keyed([effect.name for effect in effects]))
            event = f", with the event {words.outcome}" if words.has_named_event else ""
            notes.append(f"Estimates (95% CI) are for {names}{event}.")
            if words.record.family.is_linear and any(not one.curves.back.is_model for one in self.artists):
                notes.append(f"They are in units of {words.response}, unlike the curves.")
        for artist in self.artists:
            notes += artist.notes
        texts = [artist.xlabel for artist in self.artists] if xlabel else []
        if notes:
            texts.append(" ".join(dict.fromkeys(notes)))
        return Surround.of(self.title, list(dict.fromkeys(texts)), self.artists, width, size)


def split_pvalue(node: Node) -> str:
    """State the p-value of a node's split."""
    return numbers.stated(frames.split_pvalue(node))


def _keyed(texts: list[str]) -> list[str]:
    """Letter a leaf's effects, if it has several, so that the footer can say which is which."""
    if len(texts) == 1:
        return texts
    keys = ascii_lowercase if len(texts) <= len(ascii_lowercase) else range(1, len(texts) + 1)
    return [f"({key}) {text}" for key, text in zip(keys, texts, strict=False)]


def _whole_terms(texts: list[str], inches: float, size: float, box: Box) -> list[str] | None:
    """Break texts into lines that part no number from its term or its interval, if that can be done."""

    def fits(line: str) -> bool:
        return Label([line], size, box).width <= inches

    lines: list[str] = []
    for text in texts:
        for k, piece in enumerate(_pieces(text)):
            if k > 0 and fits(f"{lines[-1]} {piece}"):
                lines[-1] += f" {piece}"
            elif fits(piece):
                lines.append(piece)
            else:
                return None
    return lines


def _pieces(text: str) -> list[str]:
    """Split an equation or effect before each + and −, after the first =, and after each colon."""
    marked = text.replace(" + ", "\n+ ").replace(" − ", "\n− ")
    marked = marked.replace(" = ", " =\n", 1).replace(": ", ":\n")
    return marked.split("\n")
