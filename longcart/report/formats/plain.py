"""Plain text and Markdown."""

import re
import sys
import textwrap

from longcart.report.document import CellColumn, CellGrid, Document, Text
from longcart.report.layout import INDENT, Panel, pads, panels, wrap

WIDTH = 100
MARKDOWN_WIDTH = 120
PAD = "\ue000"  # tabulate strips spaces from cells, so this stands in for them.
SPELT = {
    "≤": "<=",
    "≥": ">=",
    "γ": "gamma",
    "θ": "theta",
    "μ²": "mu^2",
    "μ": "mu",
    "∞": "Inf",
    "χ²": "chi-square",
    "²": "^2",
    "³": "^3",
    "₂": "2",
    "₁₀": "10",
    "≠": "!=",
    "“": '"',
    "”": '"',
    "−": "-",
    "–": "-",
    "×": "x",
    "±": "+/-",
    "Šidák": "Sidak",
}


def printable(text: str) -> str:
    """Text that the console can print: signs that it lacks are spelt out, and other letters escaped."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    for sign, spelt in SPELT.items():
        if sign in text and sign.encode(encoding, "replace").decode(encoding) != sign:
            text = text.replace(sign, spelt)
    return text.encode(encoding, "backslashreplace").decode(encoding)


def to_text(document: Document) -> str:
    lines = [*wrap(document.caption, WIDTH), ""] if document.caption else []
    previous = None
    for block in document.blocks:
        if isinstance(block, CellGrid):
            if isinstance(previous, Text) and previous.style != "heading":
                lines.append("")
            for panel in panels(block, WIDTH, len):
                lines += [*_text_grid(panel), ""]
        elif block.style == "heading":
            _end_paragraph(lines)
            lines += wrap(block.content, WIDTH)
        else:
            lines += textwrap.wrap(block.content, WIDTH, subsequent_indent="    ", break_on_hyphens=False)
        previous = block
    _end_paragraph(lines)
    for note in document.notes:
        lines += wrap(note, WIDTH)
    return "\n".join(lines).rstrip()


def _end_paragraph(lines: list[str]) -> None:
    """Add a blank line, unless the last one is blank."""
    if lines and lines[-1]:
        lines.append("")


def to_markdown(document: Document) -> str:
    document = document.mapped(_escape)
    parts = [f"**{document.caption.strip()}**"] if document.caption else []
    for block in document.blocks:
        if isinstance(block, CellGrid):
            parts += [_markdown_grid(panel.grid) for panel in panels(block, MARKDOWN_WIDTH, len)]
        elif block.style == "heading":
            parts.append(f"**{block.content.strip()}**")
        else:
            parts.append(_paragraph(block.content))
    return "\n\n".join([*parts, *map(_paragraph, document.notes)])


def _text_grid(panel: Panel) -> list[str]:
    grid = panel.grid
    # The header goes in as the first rows, as tabulate would widen every column of a true one.
    headers = [wrap(column.header, width) for column, width in zip(grid.columns, panel.widths, strict=True)]
    height = max(map(len, headers))
    columns = []
    for k, column in enumerate(grid.columns):
        cells = _aligned(column) if column.numeric else _wrapped(column, panel.widths[k], grid.indents_of(k))
        blanks = [""] * (height - len(headers[k]))
        columns.append(blanks + headers[k] + cells)
    # tabulate draws a rule above and below. The first moves under the header, and the second is dropped.
    rule, *lines, _ = (line.rstrip() for line in _tabulate(grid, columns, [], "simple").splitlines())
    return [*lines[:height], rule, *lines[height:]]


def _wrapped(column: CellColumn, width: float, indents: list[int]) -> list[str]:
    """Cells of text, each indented and broken into lines."""
    cells = []
    for cell, indent in zip(column.cells, indents, strict=True):
        margin = PAD * INDENT * indent
        cells.append("\n".join(margin + line for line in wrap(cell, width - len(margin))))
    return cells


def _markdown_grid(grid: CellGrid) -> str:
    columns = [_aligned(column) if column.numeric else list(column.cells) for column in grid.columns]
    columns[0] = ["&emsp;" * grid.indent(row) + cell for row, cell in enumerate(columns[0])]
    return _tabulate(grid, columns, [column.header for column in grid.columns], "pipe")


def _aligned(column: CellColumn) -> list[str]:
    """Cells of one width, with their points in line."""
    cells = [
        PAD * int(before) + cell + PAD * int(after)
        for cell, (before, after) in zip(column.cells, pads(column, len), strict=True)
    ]
    width = max(map(len, cells), default=0)
    return [cell.center(width, PAD) for cell in cells]


def _tabulate(grid: CellGrid, columns: list[list[str]], headers: list[str], style: str) -> str:
    from tabulate import tabulate

    rows = [[cell or PAD for cell in row] for row in zip(*columns, strict=True)]
    if not rows:  # An empty table gets one blank row.
        rows = [[PAD] * len(headers)]
    align = ["right" if column.numeric else "left" for column in grid.columns]
    return tabulate(rows, headers, style, disable_numparse=True, colalign=align).replace(PAD, " ")


def _escape(text: str) -> str:
    """Keep Markdown from reading text as markup, or as a link."""
    # A < before a digit or a space opens no tag, and "<0.001" is easier to read in the source.
    text = re.sub(r"([\\`*_\[\]|$~^@#]|<(?![\d\s=])|&(?!\s))", r"\\\1", text)
    text = re.sub(r"(?i)(https?|ftp|mailto):", r"\1\\:", text)
    return re.sub(r"(?i)(www)\.", r"\1\\.", text)


def _paragraph(text: str) -> str:
    """Keep a paragraph from starting a list or a quotation."""
    return re.sub(r"^(\d*)([-+>.)=:])", r"\1\\\2", text.strip())
