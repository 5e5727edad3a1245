"""LaTeX for pdflatex. It needs booktabs, and longtable for a table taller than a page."""

import math
import re

from longcart.report.document import CellColumn, CellGrid, Document
from longcart.report.formats.tex_text import escape
from longcart.report.layout import (
    COMFORTABLE,
    GAP,
    INDENT,
    MOST_NOTES_KEPT,
    Panel,
    pads,
    panels,
    proportional,
    stays_with_next,
    typeface,
    wrap,
)
from longcart.report.numbers import with_minus

# Digits in \footnotesize across the article class's text block, and across A4 with one-inch margins.
# A table takes the second only for fewer panels or less cramped text, and stays centred where it is too wide.
ROOM, WIDE = 78, 102
PAGE = 54  # Lines down it.
DIGIT = 0.53  # em
NARROWEST_NOTES = 0.5  # Of the line.
_SIZE = r"\footnotesize\setlength{\tabcolsep}{4pt}"
_OPEN = r"\begingroup" + _SIZE
_UNCOUNT = r"\addtocounter{table}{-1}"  # Each longtable steps the counter of tables, captioned or not.
# Computer Modern's widths.
FACE = typeface({".,": 0.556, " ": 0.667, "()": 0.778, "e": 0.889, "-<+": 1.556, "%": 1.667})


def to_latex(document: Document, label: str | None) -> str:
    """Write a summary as running text, and a table as a float, or as a longtable if it is too tall."""
    notes = [rf"\noindent {escape(note)}\par" for note in document.notes]
    grids = [block for block in document.blocks if isinstance(block, CellGrid)]
    if len(grids) < len(document.blocks):
        return _running_text(document, notes)

    caption = rf"\caption{{{escape(document.caption)}}}"
    if label:
        caption += rf"\label{{{label}}}"
    parts = [panel for grid in grids for panel in _fewest_panels(grid)]
    height = sum(_height(panel) + 1 for panel in parts)
    widest = max(sum(panel.widths) + GAP * (len(panel.widths) - 1) for panel in parts)
    room = max(widest, NARROWEST_NOTES * ROOM)
    height += sum(math.ceil(proportional(note) / room) for note in document.notes)
    if height > PAGE:
        return _over_pages(parts, caption, notes)
    return _float(parts, caption, notes)


def _float(parts: list[Panel], caption: str, notes: list[str]) -> str:
    """A centred table. TeX measures its widest panel, so that the notes can be set to that width."""
    lines = [
        r"% Needs \usepackage{booktabs}",
        r"\begin{table}[htbp]",
        caption,
        r"\smallskip\centering" + _SIZE,
    ]
    if notes:
        lines.append(rf"\def\noteswidth{{{NARROWEST_NOTES}\linewidth}}")
    boxes = [_centred(panel, measured=bool(notes)) for panel in parts]
    lines.append("\n\\par\\medskip\n".join(boxes))
    if notes:
        lines += [r"\par\smallskip\makebox[\linewidth]{\parbox{\noteswidth}{\raggedright", *notes, "}}"]
    lines.append(r"\end{table}")
    return "\n".join(lines)


def _centred(panel: Panel, measured: bool) -> str:
    """A panel in the middle of the line, even if it is wider. If `measured`, it may widen the notes."""
    if not measured:
        return f"\\makebox[\\linewidth]{{%\n{_tabular(panel)}}}"
    widen = r"\ifdim\wd8>\noteswidth\edef\noteswidth{\the\wd8}\fi"
    return f"\\sbox8{{%\n{_tabular(panel)}}}%\n{widen}\\makebox[\\linewidth]{{\\usebox8}}"


def _over_pages(parts: list[Panel], caption: str, notes: list[str]) -> str:
    """A longtable for each panel. The first has the caption, and the last the notes."""
    tables = []
    for k, panel in enumerate(parts):
        is_last = k == len(parts) - 1
        tables.append(_longtable(panel, caption if k == 0 else "", notes if is_last else []))
    body = f"\n{_UNCOUNT}\n".join(tables)
    return "\n".join([r"% Needs \usepackage{booktabs,longtable}", _OPEN, body, r"\endgroup"])


def _running_text(document: Document, notes: list[str]) -> str:
    """A summary, which is not a float: paragraphs with tables between them."""
    lines = [
        r"% Needs \usepackage{booktabs,longtable}",
        _OPEN + r"\raggedright",
        rf"\noindent\textbf{{{escape(document.caption)}}}\par\medskip",
    ]
    for block in document.blocks:
        if isinstance(block, CellGrid):
            lines += [_between_paragraphs(panel) for panel in panels(block, ROOM, proportional)]
        elif block.style == "heading":
            lines.append(rf"\medskip\noindent\textbf{{{escape(block.content)}}}\par\nopagebreak")
        else:
            lines.append(rf"\noindent {escape(block.content)}\par")
    return "\n".join([*lines, r"\medskip", *notes, r"\endgroup"])


def _between_paragraphs(panel: Panel) -> str:
    if _height(panel) > PAGE / 2:
        return _longtable(panel, caption="", notes=[]) + _UNCOUNT
    return rf"\smallskip\noindent{_tabular(panel)}\par\medskip"


def _fewest_panels(grid: CellGrid) -> list[Panel]:
    narrow, wide = panels(grid, ROOM, proportional), panels(grid, WIDE, proportional)
    if len(wide) < len(narrow):
        return wide
    cramped = max(map(_lacking, narrow))
    return panels(grid, min(ROOM + cramped, WIDE), proportional) if cramped else narrow


def _lacking(panel: Panel) -> float:
    """The further width that would make a panel's wrapped columns comfortable to read."""
    lacking = 0.0
    for column, width in zip(panel.grid.columns, panel.widths, strict=True):
        if not column.numeric:
            longest = max(map(proportional, column.cells), default=0.0)
            lacking += max(0.0, min(longest, COMFORTABLE) - width)
    return lacking


def _height(panel: Panel) -> int:
    """Estimate the lines that a panel takes, with three for its header and rules."""
    by_column = []
    for column, width in zip(panel.grid.columns, panel.widths, strict=True):
        by_column.append([_n_lines(cell, width) for cell in column.cells])
    return 3 + sum(max(row) for row in zip(*by_column, strict=True))


def _n_lines(cell: str, width: float) -> int:
    """Estimate the lines of a cell. Ragged lines fill about nine tenths of their width."""
    length = proportional(cell)
    return 1 if length <= width else math.ceil(length / (0.9 * width))


def _tabular(panel: Panel) -> str:
    opening = rf"\begin{{tabular}}{{{_alignments(panel.grid)}}}"
    return "\n".join([opening, *_head(panel), *_rows(panel), r"\bottomrule", r"\end{tabular}"])


def _longtable(panel: Panel, caption: str, notes: list[str]) -> str:
    """A table that may break across pages.

    The notes are its last rows, so that they begin on the page where the table ends.
    """
    grid = panel.grid
    head = _head(panel)
    lines = [
        r"\setlength{\LTleft}{0pt minus 1fill}"
        r"\setlength{\LTright}{0pt plus 1fill minus 1fill}"
        r"\setlength{\LTcapwidth}{\linewidth}",
        rf"\begin{{longtable}}{{{_alignments(grid)}}}",
    ]
    if caption:
        lines += [caption + r"\\", *head, r"\endfirsthead"]
    lines += [*head, r"\endhead", r"\bottomrule", r"\endfoot"]
    if notes:  # The last rule then goes above them, and not at the foot.
        lines += [r"\noalign{\kern1pt}", r"\endlastfoot"]
    for row, line in enumerate(_rows(panel)):
        before_notes = bool(notes) and row == grid.n_rows - 1
        lines.append(_unbreakable(line) if before_notes or stays_with_next(grid, row) else line)
    if notes:
        lines.append(r"\noalign{\nobreak\vskip2pt\hrule height\heavyrulewidth\nobreak\vskip3pt}")
        lines += _note_rows(notes, len(grid.columns))
    lines.append(r"\end{longtable}")
    return "\n".join(lines)


def _note_rows(notes: list[str], n_columns: int) -> list[str]:
    """A row for each note, in a box of no width so that it widens no column."""
    n_kept = min(len(notes) - 1, MOST_NOTES_KEPT)
    rows = []
    for k, note in enumerate(notes):
        box = rf"\makebox[0pt][l]{{\parbox[t]{{\linewidth}}{{\raggedright\strut {note}\vspace{{2pt}}}}}}"
        row = rf"\multicolumn{{{n_columns}}}{{@{{}}l@{{}}}}{{{box}}} \\"
        rows.append(_unbreakable(row) if k < n_kept else row)
    return rows


def _unbreakable(row: str) -> str:
    """Forbid a page break after a row of a longtable."""
    return row + "*"


def _alignment(column: CellColumn) -> str:
    return "c" if column.numeric else "l"


def _alignments(grid: CellGrid) -> str:
    return "@{}" + "".join(map(_alignment, grid.columns)) + "@{}"


def _head(panel: Panel) -> list[str]:
    headers = map(_header, panel.grid.columns, panel.widths)
    return [r"\toprule", " & ".join(headers) + r" \\", r"\midrule"]


def _rows(panel: Panel) -> list[str]:
    columns = [
        _numbers(column) if column.numeric else _words(column, panel.widths[k], panel.grid.indents_of(k))
        for k, column in enumerate(panel.grid.columns)
    ]
    # The braces keep a row that starts with "(" from being read as an argument of the rule above it.
    return [re.sub(r"^\(", "{(}", " & ".join(row)) + r" \\" for row in zip(*columns, strict=True)]


def _header(column: CellColumn, width: float) -> str:
    """A header, in a small table of its own if it needs several lines."""
    if proportional(column.header) <= width + 1:
        return escape(column.header)
    lines = wrap(column.header, max(width, *map(len, column.header.split())))
    body = r"\\".join(map(escape, lines))
    return rf"\begin{{tabular}}[b]{{@{{}}{_alignment(column)}@{{}}}}{body}\end{{tabular}}"


def _numbers(column: CellColumn) -> list[str]:
    def space(digits: float) -> str:
        return rf"\hspace*{{{DIGIT * digits:.2f}em}}" if digits > 0.01 else ""

    padded = zip(column.cells, pads(column, FACE), strict=True)
    return [space(before) + escape(with_minus(cell)) + space(after) for cell, (before, after) in padded]


def _words(column: CellColumn, width: float, indents: list[int]) -> list[str]:
    cells = []
    for cell, indent in zip(column.cells, indents, strict=True):
        room = width - INDENT * indent
        content = escape(cell) if _fits(cell, room) else _paragraph(cell, room)
        cells.append(r"\quad " * indent + content)
    return cells


def _fits(text: str, room: float) -> bool:
    return proportional(text) <= room + 0.01


def _paragraph(cell: str, room: float) -> str:
    """A cell that wraps, without hyphens and with a hanging indent."""
    text = " ".join(_breakable(word, room - INDENT) for word in cell.split(" "))
    for sign in "=≤<>":  # A number stays with its sign.
        text = re.sub(rf"(?<= {re.escape(escape(sign))}) (?=\d)", "~", text)
    ragged = r"\raggedright\hyphenpenalty=10000\exhyphenpenalty=10000\hangindent=1em"
    return rf"\parbox[t]{{{DIGIT * room:.1f}em}}{{{ragged}\strut {text}\strut}}"


def _breakable(word: str, room: float) -> str:
    """Escape a word, and allow it to be broken if it cannot fit on a line."""
    if _fits(word, room):
        return escape(word)
    pieces = wrap(word, room / 1.6)  # No letter is as wide as 1.6 digits.
    return r"\allowbreak{}".join(map(escape, pieces))
