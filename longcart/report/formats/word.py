"""Word, through python-docx."""

import io
from typing import TYPE_CHECKING, cast

from longcart._common.errors import LongCARTError
from longcart.report.document import CellColumn, CellGrid, Document
from longcart.report.layout import (
    INDENT,
    LONGEST_WORD,
    MOST_NOTES_KEPT,
    Panel,
    pads,
    panels,
    proportional,
    stays_with_next,
    typeface,
)
from longcart.report.numbers import with_minus

if TYPE_CHECKING:
    from docx.document import Document as WordFile
    from docx.table import Table as WordTable
    from docx.table import _Cell as WordCell
    from docx.text.paragraph import Paragraph as WordParagraph

FONT = "Times New Roman"
SIZE = 9  # points
DIGIT = 0.5 * SIZE
PAGE = 451  # Points across the text of A4.
MARGINS = 9  # The points that each cell leaves blank.
SHORT_TABLE = 25  # So many rows stay on one page.
ROOM = 96  # Digits
WIDER_FONT = 1.3  # How much wider a font may be that the reader's machine substitutes.
# Times New Roman's widths.
FACE = typeface({"., ": 0.5, "()": 0.667, "e": 0.889, "-<+": 1.128, "%": 1.667})


def to_docx(document: Document) -> bytes:
    try:
        import docx
    except ImportError:
        raise LongCARTError(
            "Saving a .docx file needs python-docx. Install it with: pip install python-docx"
        ) from None
    from docx.shared import Inches, Mm

    file = docx.Document()
    file.core_properties.author = file.core_properties.comments = ""
    page = file.sections[0]
    page.page_width = Mm(210)  # A4
    page.page_height = Mm(297)
    page.left_margin = page.right_margin = Inches(1)
    add(file, document)
    buffer = io.BytesIO()
    file.save(buffer)
    return buffer.getvalue()


def checked(file: object) -> "WordFile":
    """Refuse anything but a document of python-docx."""
    if not hasattr(file, "sections"):  # A header or a cell has no page to lay a table out on.
        raise LongCARTError(
            f"add_to() takes a docx.Document() from python-docx, not a {type(file).__name__}."
        )
    return cast("WordFile", file)


def add(file: "WordFile", document: Document) -> None:
    """Add a document to the end of a file.

    Each paragraph carries its own format, so the file's styles are neither needed nor changed.
    """
    if document.caption:
        _write(file.add_paragraph(), document.caption, bold=True, keep=True, before=10)
    for k, block in enumerate(document.blocks):
        if isinstance(block, CellGrid):
            _add_grid(file, block, notes_follow=bool(document.notes) and k == len(document.blocks) - 1)
        else:
            is_heading = block.style == "heading"
            _write(file.add_paragraph(), block.content, bold=is_heading, keep=is_heading)
    n_kept = min(len(document.notes) - 1, MOST_NOTES_KEPT)
    for k, note in enumerate(document.notes):
        _write(file.add_paragraph(), note, keep=k < n_kept, before=3 if k == 0 else 0)


def _write(
    paragraph: "WordParagraph", text: str, bold: bool = False, keep: bool = False, before: float = 0
) -> None:
    """Fill a paragraph. `keep` holds it on the page of the next one, and `before` is in points."""
    from docx.shared import Pt

    run = paragraph.add_run(text)
    run.font.name = FONT
    run.font.size = Pt(SIZE)
    run.bold = bold or None  # None writes nothing to the file.
    layout = paragraph.paragraph_format
    layout.space_before = Pt(before)
    layout.space_after = Pt(2)
    layout.line_spacing = Pt(SIZE + 2)
    layout.keep_with_next = keep or None


def _add_grid(file: "WordFile", grid: CellGrid, notes_follow: bool) -> None:
    """Add each panel of a grid, with a blank line after it unless notes come next."""
    *earlier, last = panels(grid, ROOM, proportional)
    for panel in earlier:
        _add_panel(file, panel, notes_follow=False)
        _write(file.add_paragraph(), "")
    _add_panel(file, last, notes_follow)
    if not notes_follow:
        _write(file.add_paragraph(), "")


def _add_panel(file: "WordFile", panel: Panel, notes_follow: bool) -> None:
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.shared import Pt

    grid, widths = panel.grid, _widths(panel)
    table = _empty_table(file, grid.n_rows + 1, len(widths))  # Row 0 is the header.
    # A short table stays on one page, and any table with its notes.
    within = [grid.n_rows <= SHORT_TABLE or stays_with_next(grid, row) for row in range(grid.n_rows - 1)]
    keeps = [True, *within, notes_follow]
    cells = [row.cells for row in table.rows]
    for k, column in enumerate(grid.columns):
        width = Pt(DIGIT * widths[k] + MARGINS)
        table.columns[k].width = width
        for row, (text, shift) in enumerate(_texts(column)):
            cell = cells[row][k]
            cell.width = width
            paragraph = cell.paragraphs[0]
            _write(paragraph, text, keep=keeps[row])
            layout = paragraph.paragraph_format
            if column.numeric:  # Centre the line, move it, and let it use the cell's margins.
                layout.alignment = WD_ALIGN_PARAGRAPH.CENTER
                layout.left_indent = Pt(shift - 4)
                layout.right_indent = Pt(-shift - 4)
            elif k == 0 and row > 0:
                layout.left_indent = Pt(2 * DIGIT * grid.indent(row - 1))
            if row == 0:
                _rule(cell, "top", "bottom")
            elif row == grid.n_rows:
                _rule(cell, "bottom")


def _widths(panel: Panel) -> list[float]:
    """Share the page among the columns, in digits, so that no word of a header or a cell has to break."""
    room = (PAGE - MARGINS * len(panel.widths)) / DIGIT
    least, wanted = [], []
    for column, width in zip(panel.grid.columns, panel.widths, strict=True):
        header, _ = _texts(column)[0]
        longest = WIDER_FONT * max(map(proportional, header.split(" ")))
        if column.numeric:  # Its cells never wrap, and may use the margins.
            needed = max(longest, width)
        else:
            words = [word for cell in column.cells for word in cell.split()]
            needed = max(longest, min(width, INDENT + max(map(proportional, words), default=0.0)))
        least.append(min(needed, max(width, LONGEST_WORD)))
        wanted.append(max(least[-1], WIDER_FONT * width))
    further = sum(wanted) - sum(least)
    share = min(1.0, max(0.0, room - sum(least)) / further) if further else 0.0
    return [low + share * (high - low) for low, high in zip(least, wanted, strict=True)]


def _empty_table(file: "WordFile", n_rows: int, n_columns: int) -> "WordTable":
    """Add a table with narrow margins, whose rows no page may split and whose first repeats on each."""
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    table = file.add_table(n_rows, n_columns)
    table.autofit = False
    margin = 10 * (MARGINS - 1)  # On each side, in twentieths of a point.
    margins = OxmlElement("w:tblCellMar")
    for side in ("left", "right"):
        margins.append(OxmlElement(f"w:{side}", {qn("w:w"): str(margin), qn("w:type"): "dxa"}))
    table._tbl.tblPr.insert_element_before(margins, "w:tblLook")
    for row in table.rows:
        row._tr.get_or_add_trPr().append(OxmlElement("w:cantSplit"))
    table.rows[0]._tr.get_or_add_trPr().append(OxmlElement("w:tblHeader"))
    return table


def _texts(column: CellColumn) -> list[tuple[str, float]]:
    """The header and the cells, each with the points by which it moves to line up the decimal points."""
    if not column.numeric:
        return [(text, 0.0) for text in (column.header, *column.cells)]
    texts = [(column.header.replace("% CI", "%\u00a0CI"), 0.0)]
    for cell, (before, after) in zip(column.cells, pads(column, FACE), strict=True):
        unbroken = with_minus(cell).replace(" ", "\u00a0")  # No interval may wrap.
        texts.append((unbroken, DIGIT * (before - after) / 2))
    return texts


def _rule(cell: "WordCell", *sides: str) -> None:
    """Draw a line along some sides of a cell."""
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    borders = OxmlElement("w:tcBorders")
    for side in sides:
        borders.append(OxmlElement(f"w:{side}", {qn("w:val"): "single", qn("w:sz"): "6"}))
    cell._tc.get_or_add_tcPr().append(borders)
