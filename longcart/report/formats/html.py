"""HTML that takes its colours from the page, and so suits light and dark themes."""

from html import escape

from longcart.report.document import CellColumn, CellGrid, Document
from longcart.report.layout import pads, panels, typeface
from longcart.report.numbers import with_minus

ROOM = 120  # Characters across a panel.
RULE = "1px solid currentColor"
CELL = "padding:0.15em 0.6em;border:none;background:transparent;color:inherit;"
TABLE = (
    f"border-collapse:collapse;border:none;border-top:{RULE};border-bottom:{RULE};margin:0.4em 0;"
    "color:inherit;font-size:0.95em;table-layout:auto;font-variant-numeric:tabular-nums"
)
TEXT = {
    "paragraph": "margin:0.2em 0",
    "heading": "margin:0.9em 0 0.2em;font-weight:bold",
    "code": "margin:0.2em 0;font-family:monospace;overflow-wrap:anywhere",
}
# Widths in a typical sans-serif face.
FACE = typeface({"., ": 0.5, "()": 0.6, "-<": 1.1, "*": 0.72, "%": 1.55})


def to_html(document: Document) -> str:
    parts = [_text(document.caption, "margin:0.3em 0;font-weight:bold")] if document.caption else []
    for block in document.blocks:
        if isinstance(block, CellGrid):
            parts += [_grid(panel.grid) for panel in panels(block, ROOM, len)]
        else:
            parts.append(_text(block.content, TEXT[block.style]))
    parts += [_text(note, "margin:0.2em 0;font-size:0.85em") for note in document.notes]
    # The two classes stop notebooks from typesetting whatever lies between two dollar signs.
    opening = '<div class="longcart tex2jax_ignore mathjax_ignore" style="overflow-x:auto;max-width:64em">'
    return "\n".join([opening, *parts, "</div>"])


def to_page(document: Document) -> str:
    """A whole page of HTML that holds the document."""
    lines = [
        "<!DOCTYPE html>",
        '<html lang="en">',
        '<meta charset="utf-8">',
        '<meta name="color-scheme" content="light dark">',
        f"<title>{escape(document.caption)}</title>",
        '<body style="font-family:sans-serif">',
        to_html(document),
        "</body>",
        "</html>",
    ]
    return "\n".join(lines)


def _text(content: str, style: str) -> str:
    return f'<div style="{style}">{escape(content)}</div>'


def _grid(grid: CellGrid) -> str:
    head = "".join(map(_header, grid.columns))
    columns = [
        _numbers(column) if column.numeric else _words(column, grid.indents_of(k))
        for k, column in enumerate(grid.columns)
    ]
    rows = [f'<tr style="background:transparent">{"".join(row)}</tr>' for row in zip(*columns, strict=True)]
    lines = [
        f'<table style="{TABLE}">',
        f"<thead><tr>{head}</tr></thead>",
        "<tbody>",
        "\n".join(rows),
        "</tbody>",
        "</table>",
    ]
    return "\n".join(lines)


def _header(column: CellColumn) -> str:
    align = "center" if column.numeric else "left"
    style = f"{CELL}text-align:{align};vertical-align:bottom;border-bottom:{RULE}"
    return f'<th scope="col" style="{style}">{escape(column.header)}</th>'


def _numbers(column: CellColumn) -> list[str]:
    cells = []
    for cell, (before, after) in zip(column.cells, pads(column, FACE), strict=True):
        content = f'<span style="padding:0 {after:.2g}ch 0 {before:.2g}ch">{escape(with_minus(cell))}</span>'
        cells.append(_cell(content, "text-align:center;white-space:nowrap"))
    return cells


def _words(column: CellColumn, indents: list[int]) -> list[str]:
    return [
        _cell(escape(cell), f"text-align:left;padding-left:{0.6 + 1.2 * indent:.3g}em")
        for cell, indent in zip(column.cells, indents, strict=True)
    ]


def _cell(content: str, style: str) -> str:
    return f'<td style="{CELL}vertical-align:top;{style}">{content}</td>'
