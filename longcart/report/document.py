"""What a table is made of, and the layout that its formats share."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import takewhile

Measure = Callable[[str], float]  # The width of some text, in digits.


@dataclass(frozen=True)
class CellColumn:
    """Formatted cells under a header. A `glued` column stays in the same panel as the one before."""

    header: str
    cells: Sequence[str]
    numeric: bool = True
    glued: bool = False

    def pads(self, measure: Measure) -> list[tuple[float, float]]:
        """The space before and after each cell that lines up the decimal points. Intervals get none."""
        parts = [re.fullmatch(r"([-−<(]*[\d,]+)(?![\d,]|\.\d+,| to |-\d)(.*)", cell) for cell in self.cells]
        sides = [
            (measure(part[1]), measure(part[2])) if part and not part[1].endswith(",") else None
            for part in parts
        ]
        left, right = (max((side[k] for side in sides if side), default=0.0) for k in (0, 1))
        return [(left - side[0], right - side[1]) if side else (0.0, 0.0) for side in sides]

    def longest_word(self, measure: Measure) -> float:
        """With room for a hanging indent. A word too long for any column has to be broken."""
        return min(
            40.0,
            2
            + max(measure(word) for cell in (self.header, *self.cells, "x") for word in cell.split() or [""]),
        )

    def width(self, measure: Measure) -> float:
        """Enough for every cell on one line, and for each word of the header."""
        pads = self.pads(measure) if self.numeric else [(0.0, 0.0)] * len(self.cells)
        cells = (measure(cell) + sum(pad) for cell, pad in zip(self.cells, pads, strict=True))
        header = [measure(word) for word in self.header.split()] if self.numeric else [measure(self.header)]
        return max([*cells, *header, min(measure(self.header), 10.0), 1.0])


@dataclass(frozen=True)
class CellGrid:
    """Columns of equal length. If they need several panels, each repeats the first `stubs`."""

    columns: Sequence[CellColumn]
    indents: Sequence[int] = ()  # Of the first column, by row.
    stubs: int = 1

    @property
    def n_rows(self) -> int:
        return len(self.columns[0].cells)

    def indent(self, row: int) -> int:
        return self.indents[row] if self.indents else 0

    def stays_with_next(self, row: int) -> bool:
        """No page may break near an end, or within a row and the few that belong under it."""
        first = self.columns[0].cells
        under = takewhile(lambda k: self.indent(k) or not first[k], range(row + 1, self.n_rows))
        return row + 1 < self.n_rows and (0 < len(list(under)) <= 6 or row == 0 or row >= self.n_rows - 2)

    def panels(self, room: float, measure: Measure) -> list[tuple["CellGrid", list[float]]]:
        """Grids that each fit the room, as even as they can be, with their columns' widths."""
        natural = [column.width(measure) for column in self.columns]
        natural[0] += 2 * max(self.indents, default=0)
        least = [
            w
            if column.numeric
            else min(w, max(22.0, column.longest_word(measure) + 2 * max(self.indents, default=0)))
            for column, w in zip(self.columns, natural, strict=True)
        ]
        groups: list[list[int]] = []
        for k in range(self.stubs, len(self.columns)):
            if self.columns[k].glued and groups:
                groups[-1].append(k)
            else:
                groups.append([k])

        def pack(limit: float) -> list[list[int]]:
            packed = [list(range(self.stubs))]
            for group in groups:
                if (
                    len(packed[-1]) > self.stubs
                    and sum(least[k] + 2 for k in (*packed[-1], *group)) - 2 > limit
                ):
                    packed.append(list(range(self.stubs)))
                packed[-1] += group
            return packed

        needed = len(pack(room))
        limit = next(
            limit for limit in (*range(int(room / 2), int(room)), room) if len(pack(limit)) == needed
        )
        out = []
        for panel in pack(limit):
            widths = {k: natural[k] for k in panel if self.columns[k].numeric}
            for k in sorted(set(panel) - set(widths), key=natural.__getitem__):  # Text shares what is left.
                spare = room - 2 * (len(panel) - 1) - sum(widths.values())
                narrowest = max(
                    12.0, self.columns[k].longest_word(measure) + 2 * max(self.indents, default=0) * (k == 0)
                )
                widths[k] = min(natural[k], max(spare / (len(panel) - len(widths)), narrowest))
            out.append((replace(self, columns=[self.columns[k] for k in panel]), [widths[k] for k in panel]))
        return out


@dataclass(frozen=True)
class Text:
    """A paragraph, a "heading" or some "code"."""

    content: str
    style: str = "paragraph"


@dataclass(frozen=True)
class Document:
    """A table, or a summary made of several. `advice` is for the analyst, and stays out of manuscripts."""

    caption: str
    blocks: Sequence[CellGrid | Text]
    notes: Sequence[str] = ()
    advice: Sequence[str] = ()

    def on_screen(self) -> "Document":
        """Give the document with its advice as further notes."""
        return replace(self, notes=[*self.notes, *self.advice], advice=())

    def mapped(self, change: Callable[[str], str]) -> "Document":
        """The same with every piece of text changed."""

        def block(old: CellGrid | Text) -> CellGrid | Text:
            if isinstance(old, Text):
                return replace(old, content=change(old.content))
            new = [
                replace(c, header=change(c.header), cells=[change(cell) for cell in c.cells])
                for c in old.columns
            ]
            return replace(old, columns=new)

        return Document(
            caption=change(self.caption),
            blocks=[block(old) for old in self.blocks],
            notes=[change(note) for note in self.notes],
            advice=[change(sentence) for sentence in self.advice],
        )


def typeface(widths: dict[str, float]) -> Measure:
    """The measure in which each key's characters have its width, and all others that of a digit."""
    each = {character: width for characters, width in widths.items() for character in characters}
    return lambda text: sum(each.get(character, 1.0) for character in text)


def proportional(text: str) -> float:
    """About the width of text in a book face."""
    narrow = dict.fromkeys(".,:;il'", 0.55) | dict.fromkeys("()[] ftjr", 0.75)
    wide = dict.fromkeys("-−<>≤=+%&mw", 1.55)
    return sum(narrow.get(c) or wide.get(c) or (1.5 if c.isupper() else 1.0) for c in text)


def wrap(text: str, width: float) -> list[str]:
    """Lines that keep "age ≤ 40" whole where it fits, and break a long name after its underscores."""
    room, lines = max(1, int(width)), [""]
    pieces = [text]
    for boundary in (r"(?<= )(?<![=≤<>+−] )(?![=≤<>] |CI\b)", r"(?<= )", r"(?<=[_.:/])"):
        pieces = [
            p for old in pieces for p in (re.split(boundary, old) if len(old.rstrip()) > room else [old])
        ]
    for piece in pieces:
        if lines[-1] and len(lines[-1] + piece.rstrip()) > room:
            lines.append("")
        while len(piece.rstrip()) > room:
            lines[-1:], piece = [piece[:room], ""], piece[room:]
        lines[-1] += piece
    return [line.strip() for line in lines if line.strip()] or [""]


def with_minus(cell: str) -> str:
    """A number with true minus signs."""
    return re.sub(r"(?<![\w])-(?=\d)", "−", cell)


def stacked(grids: Sequence[CellGrid], names: Sequence[str], header: str = "Response") -> CellGrid:
    """Grids with the same columns as one, with their names in a new first column."""
    if len(grids) == 1:
        return grids[0]
    first = CellColumn(
        header,
        [name * (row == 0) for name, grid in zip(names, grids, strict=True) for row in range(grid.n_rows)],
        numeric=False,
    )
    columns = [
        replace(
            same[0],
            header=" / ".join(dict.fromkeys(c.header for c in same)),
            cells=[cell for c in same for cell in c.cells],
        )
        for same in zip(*(grid.columns for grid in grids), strict=True)
    ]
    return CellGrid([first, *columns], stubs=grids[0].stubs + 1)
