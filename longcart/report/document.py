"""What a table is made of, whatever its format."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal


@dataclass(frozen=True)
class CellColumn:
    """Formatted cells under a header. A `glued` column stays in the same panel as the one before."""

    header: str
    cells: Sequence[str]
    numeric: bool = True
    glued: bool = False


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

    def indents_of(self, column: int) -> list[int]:
        """The indent of each cell of a column. Only the first column has any."""
        return [self.indent(row) if column == 0 else 0 for row in range(self.n_rows)]

    def mapped(self, change: Callable[[str], str]) -> "CellGrid":
        """Give the grid with every header and cell changed."""
        columns = []
        for column in self.columns:
            cells = [change(cell) for cell in column.cells]
            columns.append(replace(column, header=change(column.header), cells=cells))
        return replace(self, columns=columns)


@dataclass(frozen=True)
class Text:
    """A paragraph, a heading or some code."""

    content: str
    style: Literal["paragraph", "heading", "code"] = "paragraph"

    def mapped(self, change: Callable[[str], str]) -> "Text":
        """Give the text with its content changed."""
        return replace(self, content=change(self.content))


@dataclass
class Remarks:
    """Sentences for a table's reader, and advice for the analyst alone."""

    notes: list[str] = field(default_factory=list)
    advice: list[str] = field(default_factory=list)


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
        """Give the document with every piece of text changed."""
        return Document(
            caption=change(self.caption),
            blocks=[block.mapped(change) for block in self.blocks],
            notes=[change(note) for note in self.notes],
            advice=[change(sentence) for sentence in self.advice],
        )


def stacked(grids: Sequence[CellGrid], names: Sequence[str], header: str) -> CellGrid:
    """Join grids with the same columns, one under another, with their names in a new first column."""
    if len(grids) == 1:
        return grids[0]
    stub = []
    for name, grid in zip(names, grids, strict=True):
        stub += [name if row == 0 else "" for row in range(grid.n_rows)]
    columns = [CellColumn(header, stub, numeric=False)]
    for pieces in zip(*(grid.columns for grid in grids), strict=True):
        headers = dict.fromkeys(piece.header for piece in pieces)
        cells = [cell for piece in pieces for cell in piece.cells]
        columns.append(replace(pieces[0], header=" / ".join(headers), cells=cells))
    return CellGrid(columns, stubs=grids[0].stubs + 1)
