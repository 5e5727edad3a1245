"""The subjects' characteristics by subgroup: a clinical Table 1."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from longcart._common.arrays import Array
from longcart._common.column import DATE, DURATION
from longcart._common.errors import LongCARTError
from longcart._common.kinds import CONTINUOUS
from longcart.data.patvars import Variable
from longcart.inference.characteristics import Characteristic, characteristics
from longcart.report import numbers
from longcart.report.document import CellColumn, CellGrid, Document
from longcart.report.labels import show
from longcart.report.tables.shared import Built, Style, cohort_and_leaves, everyone, rule_notes
from longcart.report.wording import Wording

_NO_FOR_YES = {"1": "0", "true": "false", "yes": "no", "y": "n", "present": "absent"}
_MEAN_AND_SD = {DATE: "mean (SD in days)", DURATION: "mean (SD) in days"}


@dataclass(frozen=True)
class PrintedLine:
    """A line of the printed table, with a cell for each node."""

    name: str
    cells: list[str]
    indent: int = 0


@dataclass(frozen=True)
class FrameLine:
    """A row of the table's frame, with a value for each node."""

    statistic: str
    values: Sequence[object]
    level: str = ""


@dataclass
class Entry:
    """What the table holds on one variable."""

    lines: list[PrintedLine]
    rows: list[FrameLine]


def baseline_table(words: Wording, style: Style) -> Built:
    """Tabulate each variable in the whole cohort and in each subgroup."""
    record = words.record
    nodes, headings = cohort_and_leaves(words)

    def frame_row(variable: str, row: FrameLine) -> dict[str, object]:
        values = dict(zip(headings, row.values, strict=True))
        return {"variable": variable, "level": row.level, "statistic": row.statistic, **values}

    sizes = [record.source.likelihood(node).n_subjects for node in nodes]
    lines = [PrintedLine("Subjects", [numbers.whole(n) for n in sizes])]
    rows = [frame_row("", FrameLine("subjects", sizes))]
    differences = [""]  # The cells of the column SMD.
    for found in characteristics(record, nodes, style.columns, style.data):
        entry = _entry(words, found, style)
        own_rows = [frame_row(words.name(found.variable.name), row) for row in entry.rows]
        if style.smd:
            smd = found.largest_difference(slice(1, None))  # The first node is the whole cohort.
            own_rows = [row | {"smd": smd} for row in own_rows]
            differences.append("∞" if np.isinf(smd) else numbers.fixed(smd, 2))
            differences += [""] * (len(entry.lines) - 1)
        lines += entry.lines
        rows += own_rows

    columns = [CellColumn("", [line.name for line in lines], numeric=False)]
    for k, heading in enumerate(headings):
        columns.append(CellColumn(heading, [line.cells[k] for line in lines]))
    remarks = "Percentages are of the subjects who have the variable."
    if style.smd:
        columns.append(CellColumn("SMD", differences, glued=True))
        remarks += (
            " SMD is the largest standardised difference between two subgroups, and ∞ where two do not "
            "overlap at all."
        )
    grid = CellGrid(columns, [line.indent for line in lines])
    caption = f"Baseline characteristics, in {everyone(record)} and by subgroup"
    return Document(caption, [grid], [*rule_notes(words), remarks]), pd.DataFrame(rows)


def _entry(words: Wording, found: Characteristic, style: Style) -> Entry:
    name = words.name(found.variable.name)
    if found.changes:
        name += " at the first visit"
    if found.variable.kind != CONTINUOUS:
        entry = _counts(words, name, found, style)
    elif style.median:
        entry = _medians(name, found, style)
    else:
        entry = _means(name, found, style)
    if found.missing[0]:
        entry.lines.append(PrintedLine("Missing", [numbers.whole(n) for n in found.missing], indent=1))
    entry.rows.append(FrameLine("missing", list(found.missing)))
    return entry


def _means(name: str, found: Characteristic, style: Style) -> Entry:
    variable = found.variable
    means, sds = found.summary
    places = _places(found, style)
    cells = []
    for mean, sd in zip(means, sds, strict=True):
        if np.isnan(sd):
            cells.append(numbers.NONE)
        else:
            cells.append(f"{_text(variable, mean, places)} ({numbers.fixed(sd, places)})")
    statistics = _MEAN_AND_SD.get(variable.source, "mean (SD)")
    rows = [FrameLine("mean", _values(variable, means)), FrameLine("sd", list(sds))]
    return Entry([PrintedLine(f"{name}, {statistics}", cells)], rows)


def _medians(name: str, found: Characteristic, style: Style) -> Entry:
    if found.quartiles is None:
        raise LongCARTError("A version 1 file holds no medians. Call refit(data) first, or leave out median.")
    variable = found.variable
    places = _places(found, style)
    cells = []
    for quartiles in found.quartiles.T:
        if np.isnan(quartiles[1]):
            cells.append(numbers.NONE)
        else:
            low, middle, high = (_text(variable, value, places) for value in quartiles)
            cells.append(f"{middle} ({low}, {high})")
    statistics = "median (IQR) in days" if variable.source == DURATION else "median (IQR)"
    lows, medians, highs = (_values(variable, values) for values in found.quartiles)
    rows = [FrameLine("median", medians), FrameLine("q1", lows), FrameLine("q3", highs)]
    return Entry([PrintedLine(f"{name}, {statistics}", cells)], rows)


def _places(found: Characteristic, style: Style) -> int:
    """The decimals of a continuous variable, which its SD in the whole cohort sets."""
    _, sds = found.summary
    return numbers.decimals(sds[:1], style.digits)


def _day(variable: Variable, days: float) -> object:
    """The date on which a mean or quartile of dates falls."""
    return days if np.isnan(days) else variable.label(np.floor(days))


def _values(variable: Variable, values: Array) -> list[object]:
    """Give means or quartiles as the frame holds them."""
    if variable.source == DATE:
        return [_day(variable, days) for days in values]
    return list(values)


def _text(variable: Variable, value: float, places: int) -> str:
    """Print a mean or quartile."""
    return show(_day(variable, value)) if variable.source == DATE else numbers.fixed(value, places)


def _counts(words: Wording, name: str, found: Characteristic, style: Style) -> Entry:
    variable = found.variable
    totals = found.summary.sum(axis=0)
    percents = 100 * found.summary / np.where(totals > 0, totals, np.nan)
    lines, rows = [], []
    for level, counts, shares in zip(variable.levels, found.summary, percents, strict=True):
        if not counts[0]:  # Nobody in the whole cohort has this level.
            continue
        label = words.labels.level(variable.name, level)
        cells = [f"{n:,} ({numbers.fixed(share, 1)})" for n, share in zip(counts, shares, strict=True)]
        lines.append(PrintedLine(label, cells, indent=1))
        rows += [FrameLine("n", list(counts), label), FrameLine("percent", list(shares), label)]
    if style.one_row and len(lines) == len(variable.levels) == 2:
        shown = lines[_place_of_yes(variable)]
        if shown.name.casefold() not in _NO_FOR_YES:  # A plain "yes" goes without saying.
            name += f": {shown.name}"
        return Entry([PrintedLine(f"{name}, n (%)", shown.cells)], rows)
    return Entry([PrintedLine(f"{name}, n (%)", [""] * len(totals)), *lines], rows)


def _place_of_yes(variable: Variable) -> int:
    """Which of two levels means yes, or else the second."""
    first, second = (str(level).casefold() for level in variable.levels)
    return 0 if _NO_FOR_YES.get(first) == second else 1
