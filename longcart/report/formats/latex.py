"""LaTeX for pdflatex. It needs booktabs, and longtable for a table taller than a page."""

import math
import re

from longcart.report.document import CellColumn, CellGrid, Document, proportional, typeface, with_minus, wrap
from longcart.report.formats.tex_text import escape

# Digits in \footnotesize across the article class's text block, and across A4 with one-inch margins.
# A table takes the second only if that keeps it in fewer panels, and stays centred where it is too wide.
ROOM, WIDE = 78, 102
PAGE = 54  # Lines down it.
DIGIT = 0.53  # em
_SIZE = r"\footnotesize\setlength{\tabcolsep}{4pt}"
_OPEN = r"\begingroup" + _SIZE
# Computer Modern's widths.
FACE = typeface({".,": 0.556, " ": 0.667, "()": 0.778, "e": 0.889, "-<+": 1.556, "%": 1.667})


def to_latex(document: Document, label: str | None) -> str:
    grids = [panel for block in document.blocks if isinstance(block, CellGrid) for panel in _panels(block)]
    caption = rf"\caption{{{escape(document.caption)}}}" + (rf"\label{{{label}}}" if label else "")
    notes = [rf"\noindent {escape(note)}\par" for note in document.notes]
    if not all(isinstance(block, CellGrid) for block in document.blocks):
        return _running_text(document, notes)
    height = sum(_height(*panel) + 1 for panel in grids) + sum(
        math.ceil(proportional(n) / ROOM) for n in document.notes
    )
    if height > PAGE:
        tables = [
            _long(*panel, caption * (k == 0), notes * (k == len(grids) - 1)) for k, panel in enumerate(grids)
        ]
        # Each longtable steps the counter of tables, captioned or not.
        body = "\n\\addtocounter{table}{-1}\n".join(tables)
        return "\n".join([r"% Needs \usepackage{booktabs,longtable}", _OPEN, body, r"\endgroup"])
    body = "\n\\par\\medskip\n".join(f"\\makebox[\\linewidth]{{%\n{_tabular(*panel)}}}" for panel in grids)
    footer = [r"\par\smallskip\raggedright", *notes] if notes else []
    lines = [
        r"% Needs \usepackage{booktabs}",
        r"\begin{table}[htbp]",
        caption,
        r"\smallskip\centering" + _SIZE,
        body,
    ]
    return "\n".join([*lines, *footer, r"\end{table}"])


def _running_text(document: Document, notes: list[str]) -> str:
    """A summary, which is not a float: paragraphs with tables between them."""
    lines = [
        r"% Needs \usepackage{booktabs,longtable}",
        _OPEN + r"\raggedright",
        rf"\noindent\textbf{{{escape(document.caption)}}}\par\medskip",
    ]
    for block in document.blocks:
        if isinstance(block, CellGrid):
            for panel in block.panels(ROOM, proportional):
                tall = _height(*panel) > PAGE / 2
                lines.append(
                    _long(*panel, "", []) + r"\addtocounter{table}{-1}"
                    if tall
                    else rf"\smallskip\noindent{_tabular(*panel)}\par\medskip"
                )
        elif block.style == "heading":
            lines.append(rf"\medskip\noindent\textbf{{{escape(block.content)}}}\par\nopagebreak")
        else:
            lines.append(rf"\noindent {escape(block.content)}\par")
    return "\n".join([*lines, r"\medskip", *notes, r"\endgroup"])


def _panels(grid: CellGrid) -> list[tuple[CellGrid, list[float]]]:
    return min((grid.panels(room, proportional) for room in (ROOM, WIDE)), key=len)


def _height(grid: CellGrid, widths: list[float]) -> int:
    lines = [
        [math.ceil(proportional(cell) / (0.9 * w)) if proportional(cell) > w else 1 for cell in c.cells]
        for c, w in zip(grid.columns, widths, strict=True)
    ]
    return 3 + sum(map(max, zip(*lines, strict=True)))


def _tabular(grid: CellGrid, widths: list[float]) -> str:
    spec, head, rows = _parts(grid, widths)
    return "\n".join([rf"\begin{{tabular}}{{{spec}}}", *head, *rows, r"\bottomrule", r"\end{tabular}"])


def _long(grid: CellGrid, widths: list[float], caption: str, notes: list[str]) -> str:
    """The notes are its last rows, so that they begin on the page where the table ends."""
    spec, head, rows = _parts(grid, widths)
    rows = [
        line + "*" * (grid.stays_with_next(row) or (row == len(rows) - 1 and bool(notes)))
        for row, line in enumerate(rows)
    ]
    wide = rf"\multicolumn{{{len(widths)}}}{{@{{}}l@{{}}}}"
    footer = [
        rf"{wide}{{\makebox[0pt][l]{{\parbox[t]{{\linewidth}}"
        rf"{{\raggedright\strut {note}\vspace{{2pt}}}}}}}} \\"
        for note in notes
    ]
    return "\n".join(
        [
            r"\setlength{\LTleft}{0pt minus 1fill}\setlength{\LTright}{0pt plus 1fill minus "
            r"1fill}\setlength{\LTcapwidth}{\linewidth}",
            rf"\begin{{longtable}}{{{spec}}}",
            *([caption + r"\\", *head, r"\endfirsthead"] if caption else []),
            *head,
            r"\endhead",
            r"\bottomrule",
            r"\endfoot",
            *([r"\noalign{\kern1pt}", r"\endlastfoot"] if notes else []),
            *rows,
            *[r"\noalign{\nobreak\vskip2pt\hrule height\heavyrulewidth\nobreak\vskip3pt}"] * bool(notes),
            *(line + "*" * (k < min(len(footer) - 1, 24)) for k, line in enumerate(footer)),
            r"\end{longtable}",
        ]
    )


def _parts(grid: CellGrid, widths: list[float]) -> tuple[str, list[str], list[str]]:
    spec = "@{}" + "".join("c" if column.numeric else "l" for column in grid.columns) + "@{}"
    header = " & ".join(_header(column, width) for column, width in zip(grid.columns, widths, strict=True))
    indents = [grid.indent(row) for row in range(grid.n_rows)]
    columns = [
        _numbers(column)
        if column.numeric
        else _words(column, width, indents if k == 0 else [0] * grid.n_rows)
        for k, (column, width) in enumerate(zip(grid.columns, widths, strict=True))
    ]
    # The braces keep a row that starts with "(" from being read as an argument of the rule above it.
    rows = [re.sub(r"^\(", "{(}", " & ".join(row)) + r" \\" for row in zip(*columns, strict=True)]
    return spec, [r"\toprule", header + r" \\", r"\midrule"], rows


def _header(column: CellColumn, width: float) -> str:
    if proportional(column.header) <= width + 1:
        return escape(column.header)
    lines = wrap(column.header, max(width, *map(len, column.header.split())))
    return (
        rf"\begin{{tabular}}[b]{{@{{}}{'c' if column.numeric else 'l'}@{{}}}}"
        + r"\\".join(map(escape, lines))
        + r"\end{tabular}"
    )


def _numbers(column: CellColumn) -> list[str]:
    def space(digits: float) -> str:
        return rf"\hspace*{{{DIGIT * digits:.2f}em}}" if digits > 0.01 else ""

    padded = zip(column.cells, column.pads(FACE), strict=True)
    return [space(before) + escape(with_minus(cell)) + space(after) for cell, (before, after) in padded]


def _words(column: CellColumn, width: float, indents: list[int]) -> list[str]:
    cells = []
    for cell, indent in zip(column.cells, indents, strict=True):
        content, room = escape(cell), width - 2 * indent
        if proportional(cell) > room + 0.01:
            breakable = " ".join(_breakable(word, room - 2) for word in cell.split(" "))
            for sign in "=≤<>":  # A number stays with its sign.
                breakable = re.sub(rf"(?<= {re.escape(escape(sign))}) (?=\d)", "~", breakable)
            ragged = r"\raggedright\hyphenpenalty=10000\exhyphenpenalty=10000\hangindent=1em"
            content = rf"\parbox[t]{{{DIGIT * room:.1f}em}}{{{ragged}\strut {breakable}\strut}}"
        cells.append(r"\quad " * indent + content)
    return cells


def _breakable(word: str, room: float) -> str:
    """Only a word that cannot fit on a line may be broken."""
    return (
        r"\allowbreak{}".join(map(escape, wrap(word, room / 1.6)))
        if proportional(word) > room + 0.01
        else escape(word)
    )
