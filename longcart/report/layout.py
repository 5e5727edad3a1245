"""The layout that a table's formats share: widths, panels, page breaks and wrapped lines.

Widths are in digits, so that in plain text they count characters.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

from longcart.report.document import CellColumn, CellGrid

Measure = Callable[[str], float]  # The width of some text.

GAP = 2  # Between columns.
INDENT = 2  # Of one level in the first column, and of a wrapped line.
LONGEST_WORD = 40.0  # A longer one is broken.
WHOLE_HEADER = 10.0  # A column is at least as wide as its header, or as this.
COMFORTABLE = 22.0  # A further panel is better than a column of text narrower than this.
NARROWEST = 12.0  # No column of text is squeezed below this.
MOST_ROWS_KEPT = 6  # So many rows that belong under another stay on its page.
MOST_NOTES_KEPT = 24  # So many notes keep the next one on their page.

# The whole part of a cell's number, and the rest. A range, a date or a list of decimals does not match.
_AT_THE_POINT = re.compile(r"([-−<(]*[\d,]+)(?![\d,]|\.\d+,| to |-\d)(.*)")
# Where a line may break, from the best place to the worst.
_BREAKS = (
    r"(?<= )(?<![=≤<>+−] )(?![=≤<>] |CI\b)",  # After a space, but not within "age ≤ 40" or "95% CI".
    r"(?<= )",  # After any space.
    r"(?<=[_.:/])",  # Within a name.
)
_NARROW = dict.fromkeys(".,:;il'", 0.55) | dict.fromkeys("()[] ftjr", 0.75)
_WIDE = dict.fromkeys("-−<>≤=+%&mw", 1.55)
_BOOK_FACE = _NARROW | _WIDE


def typeface(widths: dict[str, float]) -> Measure:
    """The measure in which each key's characters have its width, and all others that of a digit."""
    each = {character: width for characters, width in widths.items() for character in characters}
    return lambda text: sum(each.get(character, 1.0) for character in text)


def proportional(text: str) -> float:
    """Estimate the width of text in a book face."""
    return sum(_BOOK_FACE.get(c, 1.5 if c.isupper() else 1.0) for c in text)


def wrap(text: str, width: float) -> list[str]:
    """Break text into lines, keeping "age ≤ 40" whole where it fits and long names whole up to a "_"."""
    room = max(1, int(width))
    lines = [""]
    for piece in _pieces(text, room):
        if lines[-1] and len(lines[-1] + piece.rstrip()) > room:
            lines.append("")
        while len(piece.rstrip()) > room:  # It has no place to break, so it is cut anywhere.
            lines[-1] = piece[:room]
            lines.append("")
            piece = piece[room:]
        lines[-1] += piece
    return [line.strip() for line in lines if line.strip()] or [""]


def _pieces(text: str, room: int) -> list[str]:
    """Split text at ever worse places, for as long as a piece is longer than a line."""
    pieces = [text]
    for boundary in _BREAKS:
        shorter: list[str] = []
        for piece in pieces:
            shorter += re.split(boundary, piece) if len(piece.rstrip()) > room else [piece]
        pieces = shorter
    return pieces


class Centred(CellColumn):
    """Numbers of different kinds, which are centred under their header and not lined up at their points."""


def pads(column: CellColumn, measure: Measure) -> list[tuple[float, float]]:
    """The space before and after each cell that lines up the decimal points. Intervals get none."""
    if isinstance(column, Centred):
        return [(0.0, 0.0)] * len(column.cells)
    before, after = {}, {}  # The widths on each side of the point, by row.
    for row, cell in enumerate(column.cells):
        number = _AT_THE_POINT.fullmatch(cell)
        if number and not number[1].endswith(","):
            before[row] = measure(number[1])
            after[row] = measure(number[2])
    left = max(before.values(), default=0.0)
    right = max(after.values(), default=0.0)
    return [
        (left - before[row], right - after[row]) if row in before else (0.0, 0.0)
        for row in range(len(column.cells))
    ]


def stays_with_next(grid: CellGrid, row: int) -> bool:
    """Whether no page may break after a row: near either end, or above a few rows that belong under it."""
    if row == grid.n_rows - 1:
        return False
    if row in (0, grid.n_rows - 2):
        return True
    n_under = 0
    for later in range(row + 1, grid.n_rows):
        if grid.columns[0].cells[later] and not grid.indent(later):
            break
        n_under += 1
    return 0 < n_under <= MOST_ROWS_KEPT


@dataclass(frozen=True)
class Panel:
    """As many of a grid's columns as fit across a page, with their widths."""

    grid: CellGrid
    widths: list[float]


def panels(grid: CellGrid, room: float, measure: Measure) -> list[Panel]:
    """Divide a grid into the fewest panels that each fit the room, as even as they can be."""
    indent = INDENT * max(grid.indents, default=0)
    natural = [_natural_width(column, measure) for column in grid.columns]
    natural[0] += indent
    comfortable, narrowest = list(natural), list(natural)
    for k, column in enumerate(grid.columns):
        if not column.numeric:  # Only text can be wrapped.
            word = _longest_word(column, measure)
            comfortable[k] = min(natural[k], max(COMFORTABLE, word + indent))
            narrowest[k] = max(NARROWEST, word + indent if k == 0 else word)

    found = []
    for places in _pack_evenly(grid, comfortable, room):
        widths = {k: natural[k] for k in places if grid.columns[k].numeric}
        # Columns of text share what is left. The narrow ones go first, to pass on what they do not need.
        for k in sorted(set(places) - set(widths), key=lambda k: natural[k]):
            spare = room - GAP * (len(places) - 1) - sum(widths.values())
            share = spare / (len(places) - len(widths))
            widths[k] = min(natural[k], max(share, narrowest[k]))
        own = replace(grid, columns=[grid.columns[k] for k in places])
        found.append(Panel(own, [widths[k] for k in places]))
    return found


def _natural_width(column: CellColumn, measure: Measure) -> float:
    """The width that puts every cell on one line. A header of numbers may wrap."""
    if column.numeric:
        padded = zip(column.cells, pads(column, measure), strict=True)
        widths = [measure(cell) + sum(pad) for cell, pad in padded]
        widths += [measure(word) for word in column.header.split()]
    else:
        widths = [measure(text) for text in (*column.cells, column.header)]
    return max(*widths, min(measure(column.header), WHOLE_HEADER), 1.0)


def _longest_word(column: CellColumn, measure: Measure) -> float:
    """The width that a column's longest word needs on a wrapped line."""
    words = [word for text in (column.header, *column.cells) for word in text.split()]
    longest = max(map(measure, [*words, "x"]))
    return min(LONGEST_WORD, INDENT + longest)


def _pack_evenly(grid: CellGrid, widths: list[float], room: float) -> list[list[int]]:
    """The places of each panel's columns, in the least room that takes no more panels than all of it."""
    fullest = _pack(grid, widths, room)
    for limit in range(int(room / 2), int(room)):
        packed = _pack(grid, widths, limit)
        if len(packed) == len(fullest):
            return packed
    return fullest


def _pack(grid: CellGrid, widths: list[float], limit: float) -> list[list[int]]:
    """The places of each panel's columns, if each is filled up to a limit before the next is begun."""
    stubs = range(grid.stubs)
    packed = [list(stubs)]
    for group in _glued_groups(grid):
        needed = sum(widths[k] + GAP for k in (*packed[-1], *group)) - GAP
        if needed > limit and len(packed[-1]) > len(stubs):
            packed.append(list(stubs))
        packed[-1] += group
    return packed


def _glued_groups(grid: CellGrid) -> list[list[int]]:
    """The places of the columns after the stubs, in runs that must not be parted."""
    groups: list[list[int]] = []
    for k in range(grid.stubs, len(grid.columns)):
        if grid.columns[k].glued and groups:
            groups[-1].append(k)
        else:
            groups.append([k])
    return groups
