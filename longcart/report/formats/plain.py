"""Plain text and Markdown."""

import re
import sys
import textwrap

from longcart.report.document import CellColumn, CellGrid, Document, Text, wrap

WIDTH = 100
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
    "−": "-",
    "–": "-",
    "×": "x",
    "±": "+/-",
    "Šidák": "Sidak",
}


def printable(text: str, encoding: str | None = None) -> str:
    """Text that the console can print: signs that it lacks are spelt out, and other letters escaped."""
    encoding = encoding or getattr(sys.stdout, "encoding", None) or "utf-8"
    for sign, spelt in SPELT.items():
        if sign in text and sign.encode(encoding, "replace").decode(encoding) != sign:
            text = text.replace(sign, spelt)
    return text.encode(encoding, "backslashreplace").decode(encoding)


def to_text(document: Document) -> str:
    lines = [*wrap(document.caption, WIDTH), ""] if document.caption else []
    for before, block in zip([None, *document.blocks], document.blocks, strict=False):
        if isinstance(block, CellGrid):
            lines += [""] * (isinstance(before, Text) and before.style != "heading")
            for panel, widths in block.panels(WIDTH, len):
                lines += [*_text_grid(panel, widths), ""]
        elif block.style == "heading":
            lines += [""] * bool(lines and lines[-1]) + wrap(block.content, WIDTH)
        else:
            lines += textwrap.wrap(block.content, WIDTH, subsequent_indent="    ", break_on_hyphens=False)
    lines += [""] * bool(document.notes and lines and lines[-1])
    lines += [line for note in document.notes for line in wrap(note, WIDTH)]
    return "\n".join(lines).rstrip()


def to_markdown(document: Document) -> str:
    document = document.mapped(_escape)
    parts = [f"**{document.caption.strip()}**"] if document.caption else []
    for block in document.blocks:
        if isinstance(block, CellGrid):
            parts += [_markdown_grid(panel) for panel, _ in block.panels(1.2 * WIDTH, len)]
        else:
            parts.append(
                f"**{block.content.strip()}**" if block.style == "heading" else _paragraph(block.content)
            )
    return "\n\n".join([*parts, *map(_paragraph, document.notes)])


def _text_grid(grid: CellGrid, widths: list[float]) -> list[str]:
    columns = []
    for k, (column, width) in enumerate(zip(grid.columns, widths, strict=True)):
        margins = [PAD * 2 * grid.indent(row) * (k == 0) for row in range(grid.n_rows)]
        wrapped = [
            "\n".join(margin + line for line in wrap(cell, width - len(margin)))
            for cell, margin in zip(column.cells, margins, strict=True)
        ]
        columns.append(_aligned(column) if column.numeric else wrapped)
    # The header goes in as the first rows, as tabulate would widen every column of a true one.
    headers = [wrap(column.header, width) for column, width in zip(grid.columns, widths, strict=True)]
    height = max(map(len, headers))
    columns = [
        [""] * (height - len(head)) + head + cells for head, cells in zip(headers, columns, strict=True)
    ]
    rule, *lines, _ = (line.rstrip() for line in _tabulate(grid, columns, [], "simple").splitlines())
    return [*lines[:height], rule, *lines[height:]]


def _markdown_grid(grid: CellGrid) -> str:
    columns = [_aligned(column) if column.numeric else list(column.cells) for column in grid.columns]
    columns[0] = ["&emsp;" * grid.indent(row) + cell for row, cell in enumerate(columns[0])]
    return _tabulate(grid, columns, [column.header for column in grid.columns], "pipe")


def _aligned(column: CellColumn) -> list[str]:
    """Cells of one width, with their points in line."""
    cells = [
        PAD * int(a) + cell + PAD * int(b)
        for cell, (a, b) in zip(column.cells, column.pads(len), strict=True)
    ]
    width = max(map(len, cells), default=0)
    return [cell.center(width, PAD) for cell in cells]


def _tabulate(grid: CellGrid, columns: list[list[str]], headers: list[str], style: str) -> str:
    from tabulate import tabulate

    rows = [[cell or PAD for cell in row] for row in zip(*columns, strict=True)] or [[PAD] * len(headers)]
    align = ["right" if column.numeric else "left" for column in grid.columns]
    return tabulate(rows, headers, style, disable_numparse=True, colalign=align).replace(PAD, " ")


def _escape(text: str) -> str:
    # A < before a digit or a space opens no tag, and "<0.001" is easier to read in the source.
    text = re.sub(r"([\\`*_\[\]|$~^@#]|<(?![\d\s=])|&(?!\s))", r"\\\1", text)
    return re.sub(r"(?i)(https?|ftp|mailto):|(www)\.", lambda m: f"{m[1]}\\:" if m[1] else f"{m[2]}\\.", text)


def _paragraph(text: str) -> str:
    """Keep a paragraph from starting a list or a quotation."""
    return re.sub(r"^(\d*)([-+>.)=:])", r"\1\\\2", text.strip())
