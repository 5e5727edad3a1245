"""HTML that takes its colours from the page, and so suits light and dark themes."""

from html import escape

from longcart.report.document import CellColumn, CellGrid, Document, typeface, with_minus

ROOM = 120
RULE = "1px solid currentColor"
CELL = "padding:0.15em 0.6em;border:none;background:transparent;color:inherit;"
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
            parts += [_grid(panel) for panel, _ in block.panels(ROOM, len)]
        else:
            parts.append(_text(block.content, TEXT[block.style]))
    parts += [_text(note, "margin:0.2em 0;font-size:0.85em") for note in document.notes]
    # The two classes stop notebooks from typesetting whatever lies between two dollar signs.
    opening = '<div class="longcart tex2jax_ignore mathjax_ignore" style="overflow-x:auto;max-width:64em">'
    return "\n".join([opening, *parts, "</div>"])


def to_page(document: Document) -> str:
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<meta charset="utf-8">\n<meta name="color-scheme" '
        f'content="light dark">\n<title>{escape(document.caption)}</title>\n<body '
        f'style="font-family:sans-serif">\n{to_html(document)}\n</body>\n</html>'
    )


def _text(content: str, style: str) -> str:
    return f'<div style="{style}">{escape(content)}</div>'


def _grid(grid: CellGrid) -> str:
    head = "".join(
        '<th scope="col" '
        f'style="{CELL}text-align:{"center" if column.numeric else "left"};vertical-align:bottom;'
        f'border-bottom:{RULE}">{escape(column.header)}</th>'
        for column in grid.columns
    )
    columns = [_cells(column, grid if k == 0 else None) for k, column in enumerate(grid.columns)]
    body = "\n".join(
        f'<tr style="background:transparent">{"".join(row)}</tr>' for row in zip(*columns, strict=True)
    )
    return (
        "<table "
        f'style="border-collapse:collapse;border:none;border-top:{RULE};border-bottom:{RULE};margin:0.4em 0;'
        'color:inherit;font-size:0.95em;table-layout:auto;font-variant-numeric:tabular-nums">\n'
        f"<thead><tr>{head}</tr></thead>\n<tbody>\n{body}\n</tbody>\n</table>"
    )


def _cells(column: CellColumn, indented: CellGrid | None) -> list[str]:
    cells = []
    for row, (cell, (before, after)) in enumerate(zip(column.cells, column.pads(FACE), strict=True)):
        if column.numeric:
            content = (
                f'<span style="padding:0 {after:.2g}ch 0 {before:.2g}ch">{escape(with_minus(cell))}</span>'
            )
            style = "text-align:center;white-space:nowrap"
        else:
            content = escape(cell)
            style = (
                f"text-align:left;padding-left:{0.6 + 1.2 * (indented.indent(row) if indented else 0):.3g}em"
            )
        cells.append(f'<td style="{CELL}vertical-align:top;{style}">{content}</td>')
    return cells
