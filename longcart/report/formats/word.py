"""Word, through python-docx."""

import io
from typing import Any

from longcart._common.errors import LongCARTError
from longcart.report.document import Document, Grid, proportional, typeface, with_minus

SIZE = 9  # points
DIGIT = 0.5 * SIZE
PAGE, MARGINS = 468, 11  # Points across the text, and those that each cell leaves blank.
ROOM = 100  # Digits
# Times New Roman's widths.
FACE = typeface({"., ": 0.5, "()": 0.667, "e": 0.889, "-<+": 1.128, "%": 1.667})


def to_docx(document: Document) -> bytes:
    try:
        import docx
    except ImportError:
        raise LongCARTError(
            "Saving a .docx file needs python-docx. Install it with: pip install python-docx"
        ) from None
    from docx.shared import Inches, Pt

    file = docx.Document()
    file.core_properties.author = file.core_properties.comments = ""
    file.sections[0].left_margin = file.sections[0].right_margin = Inches(1)
    normal: Any = file.styles["Normal"]
    normal.font.name, normal.font.size = "Times New Roman", Pt(SIZE)
    normal.paragraph_format.space_after, normal.paragraph_format.line_spacing = Pt(2), 1.0

    def heading(text: str) -> None:
        paragraph = file.add_paragraph()
        paragraph.add_run(text).bold = paragraph.paragraph_format.keep_with_next = True

    heading(document.caption)
    for block in document.blocks:
        if isinstance(block, Grid):
            for panel in block.panels(ROOM, proportional):
                _add_grid(file, *panel)
                file.add_paragraph()
        elif block.style == "heading":
            heading(block.content)
        else:
            file.add_paragraph(block.content)
    for note in document.notes:
        file.add_paragraph(note)
    buffer = io.BytesIO()
    file.save(buffer)
    return buffer.getvalue()


def _add_grid(file: Any, grid: Grid, widths: list[float]) -> None:
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.oxml import OxmlElement
    from docx.shared import Pt

    table = file.add_table(grid.n_rows + 1, len(widths))
    table.autofit = False
    table.rows[0]._tr.get_or_add_trPr().append(OxmlElement("w:tblHeader"))  # Repeat it on each page.
    cells = [row.cells for row in table.rows]
    # Spare room goes to the columns, in case the reader's machine substitutes a wider font.
    stretch = min(1.3, (PAGE - MARGINS * len(widths)) / (DIGIT * sum(widths)))
    for k, (column, width) in enumerate(zip(grid.columns, widths, strict=True)):
        table.columns[k].width = Pt(stretch * DIGIT * width + MARGINS)
        texts = [column.header, *(map(with_minus, column.cells) if column.numeric else column.cells)]
        for row, (text, (before, after)) in enumerate(
            zip(texts, [(0.0, 0.0), *column.pads(FACE)], strict=True)
        ):
            cell = cells[row][k]
            cell.width, cell.text = table.columns[k].width, text
            layout = cell.paragraphs[0].paragraph_format
            if column.numeric:
                layout.alignment = WD_ALIGN_PARAGRAPH.CENTER
                shift = DIGIT * (before - after) / 2  # Move the line, and let it use the cell's margins.
                layout.left_indent, layout.right_indent = Pt(shift - 5), Pt(-shift - 5)
            elif row and not k:
                layout.left_indent = Pt(2 * DIGIT * grid.indent(row - 1))
            _rule(cell, ("top", "bottom") if row == 0 else ("bottom",) * (row == grid.n_rows))


def _rule(cell: Any, sides: tuple[str, ...]) -> None:
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    if sides:
        borders = OxmlElement("w:tcBorders")
        borders.extend(OxmlElement(f"w:{side}", {qn("w:val"): "single", qn("w:sz"): "6"}) for side in sides)
        cell._tc.get_or_add_tcPr().append(borders)
