"""Word, through python-docx."""

import io
from typing import Any

from longcart._common.errors import LongCARTError
from longcart.report.document import CellColumn, CellGrid, Document, proportional, typeface, with_minus

FONT, SIZE = "Times New Roman", 9  # points
DIGIT = 0.5 * SIZE
PAGE, MARGINS = 451, 9  # Points across the text of A4, and those that each cell leaves blank.
ROOM = 96  # Digits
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
    page.page_width, page.page_height, page.left_margin, page.right_margin = (
        Mm(210),
        Mm(297),
        Inches(1),
        Inches(1),
    )
    add(file, document)
    buffer = io.BytesIO()
    file.save(buffer)
    return buffer.getvalue()


def checked(file: Any) -> Any:
    if not hasattr(file, "sections"):  # A header or a cell has no page to lay a table out on.
        raise LongCARTError(
            f"add_to() takes a docx.Document() from python-docx, not a {type(file).__name__}."
        )
    return file


def add(file: Any, document: Document) -> None:
    """Each paragraph carries its own format, so the file's styles are neither needed nor changed."""
    if document.caption:
        _write(file.add_paragraph(), document.caption, bold=True, keep=True, before=10)
    for k, block in enumerate(document.blocks):
        if not isinstance(block, CellGrid):
            _write(
                file.add_paragraph(),
                block.content,
                bold=block.style == "heading",
                keep=block.style == "heading",
            )
            continue
        panels = block.panels(ROOM, proportional)
        for j, panel in enumerate(panels):
            noted = bool(document.notes) and (k, j) == (len(document.blocks) - 1, len(panels) - 1)
            _add_grid(file, *panel, noted)
            if not noted:
                _write(file.add_paragraph(), "")
    for k, note in enumerate(document.notes):
        _write(file.add_paragraph(), note, keep=k < min(len(document.notes) - 1, 24), before=3 * (k == 0))


def _write(paragraph: Any, text: str, bold: bool = False, keep: bool = False, before: float = 0) -> Any:
    from docx.shared import Pt

    run, layout = paragraph.add_run(text), paragraph.paragraph_format
    run.font.name, run.font.size, run.bold = FONT, Pt(SIZE), bold or None
    layout.space_before, layout.space_after, layout.line_spacing = Pt(before), Pt(2), Pt(SIZE + 2)
    layout.keep_with_next = keep or None
    return layout


def _add_grid(file: Any, grid: CellGrid, widths: list[float], noted: bool) -> None:
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn
    from docx.shared import Pt

    table = file.add_table(grid.n_rows + 1, len(widths))
    table.autofit = False
    margins = OxmlElement("w:tblCellMar")
    margins.extend(
        OxmlElement(f"w:{side}", {qn("w:w"): str(10 * MARGINS - 10), qn("w:type"): "dxa"})
        for side in ("left", "right")
    )
    table._tbl.tblPr.insert_element_before(margins, "w:tblLook")
    for row in table.rows:
        row._tr.get_or_add_trPr().append(OxmlElement("w:cantSplit"))
    table.rows[0]._tr.trPr.append(OxmlElement("w:tblHeader"))  # Repeat it on each page.
    # A short table stays on one page, and any table with its notes.
    keeps = [True, *(grid.n_rows <= 25 or grid.stays_with_next(row) for row in range(grid.n_rows - 1)), noted]
    cells = [row.cells for row in table.rows]
    # Spare room goes to the columns, in case the reader's machine substitutes a wider font.
    stretch = min(1.3, (PAGE - MARGINS * len(widths)) / (DIGIT * sum(widths)))
    for k, (column, width) in enumerate(zip(grid.columns, widths, strict=True)):
        table.columns[k].width = size = Pt(stretch * DIGIT * width + MARGINS)
        for row, (text, shift) in enumerate(_texts(column)):
            cell = cells[row][k]
            cell.width, layout = size, _write(cell.paragraphs[0], text, keep=keeps[row])
            if column.numeric:  # Centre the line, move it, and let it use the cell's margins.
                layout.alignment, layout.left_indent, layout.right_indent = 1, Pt(shift - 4), Pt(-shift - 4)
            elif row and not k:
                layout.left_indent = Pt(2 * DIGIT * grid.indent(row - 1))
            _rule(cell, ("top", "bottom") if row == 0 else ("bottom",) * (row == grid.n_rows))


def _texts(column: CellColumn) -> list[tuple[str, float]]:
    """The header and the cells, each with how far to move it to line up the decimal points.

    No interval may wrap.
    """
    if not column.numeric:
        return [(text, 0.0) for text in (column.header, *column.cells)]
    pads = zip(column.cells, column.pads(FACE), strict=True)
    return [
        (column.header.replace("% CI", "%\u00a0CI"), 0.0),
        *((with_minus(cell).replace(" ", "\u00a0"), DIGIT * (a - b) / 2) for cell, (a, b) in pads),
    ]


def _rule(cell: Any, sides: tuple[str, ...]) -> None:
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    if sides:
        borders = OxmlElement("w:tcBorders")
        borders.extend(OxmlElement(f"w:{side}", {qn("w:val"): "single", qn("w:sz"): "6"}) for side in sides)
        cell._tc.get_or_add_tcPr().append(borders)
