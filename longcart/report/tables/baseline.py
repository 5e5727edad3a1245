"""The subjects' characteristics by subgroup or by arm: a clinical Table 1."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, get_args

import numpy as np
import pandas as pd

from longcart._common.arrays import Array
from longcart._common.column import DATE, DURATION
from longcart._common.errors import LongCARTError, count, examples
from longcart._common.kinds import CONTINUOUS
from longcart.data.patvars import Variable
from longcart.fitted.data import SubjectData
from longcart.inference.characteristics import Breakdown, Characteristic, breakdown, characteristics
from longcart.report import numbers
from longcart.report.document import CellColumn, CellGrid, Document
from longcart.report.formats.word import ROOM
from longcart.report.labels import show
from longcart.report.layout import Centred, panels, proportional
from longcart.report.tables.groups import coverage, group_headings, is_held_out
from longcart.report.tables.shared import Built, Style, cohort_and_leaves, everyone, paragraph, rule_notes
from longcart.report.wording import Wording

_NO_FOR_YES = {"1": "0", "true": "false", "yes": "no", "y": "n", "present": "absent"}
_MEAN_AND_SD = {DATE: "mean (SD in days)", DURATION: "mean (SD) in days"}
# Where an SD or a pair of quartiles goes, from the widest table to the narrowest: beside its mean or median,
# on a line below it, or with each number on a line of its own.
Folding = Literal["beside", "below", "apart"]


@dataclass(frozen=True)
class PrintedLine:
    """A line of the printed table, with a cell for each group."""

    name: str
    cells: list[str]
    indent: int = 0


@dataclass(frozen=True)
class FrameLine:
    """A row of the table's frame, with a value for each group."""

    statistic: str
    values: Sequence[object]
    level: str = ""


@dataclass
class Entry:
    """What the table holds on one variable."""

    lines: list[PrintedLine]
    rows: list[FrameLine]


@dataclass(frozen=True)
class Described:
    """Groups of subjects, of which the first has them all, and what to say of them."""

    headings: list[str]
    sizes: list[int]
    found: list[Characteristic]
    compared: slice  # The groups between which differences are standardised.
    noun: str  # What those are called.
    caption: str
    rules: list[str]
    coverage: str = ""
    advice: list[str] = field(default_factory=list)

    @cached_property
    def differences(self) -> list[float]:
        """Each variable's largest standardised difference."""
        return [found.largest_difference(self.compared) for found in self.found]


def baseline_table(words: Wording, style: Style) -> Built:
    """Tabulate each variable in the whole cohort, and in each subgroup or at each level of a variable."""
    if style.by is None and style.node is None:
        described = _by_subgroup(words, style)
    else:
        described = _by_variable(words, style)
    remarks = [described.coverage]
    if any(found.variable.kind != CONTINUOUS and found.missing[0] for found in described.found):
        remarks.append("Percentages are of the subjects who have the variable.")
    if style.data is None and any(found.changes for found in described.found):
        remarks.append("A subject's first visit is the first among the rows that the model was given.")
    if style.smd:
        remarks.append(
            f"SMD is the largest standardised difference between two {described.noun}, and ∞ where two do "
            "not overlap at all."
        )
        if style.median:
            remarks.append("It is computed from the means, and not from the medians.")
    grids = [_grid(words, described, style, folding) for folding in get_args(Folding)]
    # Word's portrait page is the narrowest. Of the grids that take the fewest panels, the first is shortest.
    grid = min(grids, key=lambda grid: len(panels(grid, ROOM, proportional)))
    notes = [*described.rules, *filter(None, [paragraph(remarks)])]
    advice = [*described.advice, *_labelled_numbers(words, described)]
    return Document(described.caption, [grid], notes, advice), _frame(words, described, style)


def _labelled_numbers(words: Wording, described: Described) -> list[str]:
    """Point out the variables that are averaged, although the user's labels suggest that they are codes."""
    return [
        f"labels names values of {variable.name!r}, but it was read as a number, and so is averaged. For "
        f"counts, write C({variable.name}) in patvars or columns."
        for variable in (found.variable for found in described.found)
        if variable.kind == CONTINUOUS and variable.name in words.labels.levels
    ]


def _by_subgroup(words: Wording, style: Style) -> Described:
    record = words.record
    nodes, headings = cohort_and_leaves(words)
    return Described(
        headings=headings,
        sizes=[record.source.likelihood(node).n_subjects for node in nodes],
        found=characteristics(record, nodes, style.columns, style.data),
        compared=slice(1, None),
        noun="subgroups",
        caption=f"Baseline characteristics, in {everyone(record)} and by subgroup",
        rules=rule_notes(words),
    )


def _by_variable(words: Wording, style: Style) -> Described:
    """Describe the subjects of a tree or of a single model, by the levels of any variable `by`."""
    if style.smd and style.by is None:
        raise LongCARTError("smd compares groups, and a single model has none. Pass by, or leave out smd.")
    record, node = words.record, style.node or 1
    found = breakdown(record, style.node, style.by, style.columns, style.data)
    caption = "Baseline characteristics"
    if node > 1:
        caption += f" in {words.node(node)}"
    if style.by is not None:
        caption += f", by {words.name(style.by)}"

    advice = []
    may_leave_out = is_held_out(record) or any(part.dropped.subjects for part in record.responses)
    if may_leave_out and node == 1 and style.data is None:
        advice.append("To cover everyone, pass the table as data=.")
    if found.changing:
        advice.append(
            f"Left out for changing within subjects: {examples(found.changing, 20)}. For values at the first "
            "visit, name the variables in columns."
        )
    elif not found.found:
        advice.append("There is no baseline covariate to describe. Name the variables in columns.")
    return Described(
        headings=group_headings(words, style.by, found.levels, len(found.sizes)),
        sizes=found.sizes,
        found=found.found,
        compared=slice(1, 1 + len(found.levels)),
        noun="groups",
        caption=caption,
        rules=rule_notes(words, [node]),
        coverage=_coverage_of_table(found) if found.cohort.is_everyone else coverage(words, node),
        advice=advice,
    )


def _coverage_of_table(found: Breakdown) -> str:
    """Say that a table covers everyone in the data, and how that differs from the analysis."""
    cohort, n = found.cohort, found.sizes[0]
    sentence = f"The table covers all {count(n, 'subject')} in the data, with or without a response"
    source = cohort.record.source
    if isinstance(source, SubjectData) and len(source.labels) < n:
        sentence += f"; the analysis used {len(source.labels):,} of them"
    if cohort.rows_without_id:
        sentence += f". It leaves out {count(cohort.rows_without_id, 'row')} with no subject identifier"
    return f"{sentence}."


def _grid(words: Wording, described: Described, style: Style, folding: Folding) -> CellGrid:
    lines = [PrintedLine("Subjects", [numbers.whole(n) for n in described.sizes])]
    differences = [""]  # The cells of the column SMD.
    for j, found in enumerate(described.found):
        own = _entry(words, found, style, folding).lines
        lines += own
        if style.smd:
            smd = described.differences[j]
            differences.append("∞" if np.isinf(smd) else numbers.fixed(smd, 2))
            differences += [""] * (len(own) - 1)
    columns = [CellColumn("", [line.name for line in lines], numeric=False)]
    for k, heading in enumerate(described.headings):
        columns.append(Centred(heading, [line.cells[k] for line in lines]))
    if style.smd:
        columns.append(CellColumn("SMD", differences, glued=True))
    return CellGrid(columns, [line.indent for line in lines])


def _frame(words: Wording, described: Described, style: Style) -> pd.DataFrame:
    rows: list[list[object]] = [["", "", "subjects", *described.sizes]]
    differences = [np.nan]
    for j, found in enumerate(described.found):
        own = _entry(words, found, style, "beside").rows
        rows += [[words.name(found.variable.name), row.level, row.statistic, *row.values] for row in own]
        if style.smd:
            differences += [described.differences[j]] * len(own)
    frame = pd.DataFrame(rows, columns=["variable", "level", "statistic", *described.headings])
    return frame.assign(smd=differences) if style.smd else frame


def _entry(words: Wording, found: Characteristic, style: Style, folding: Folding) -> Entry:
    name = words.name(found.variable.name)
    if found.changes:
        name += " at the first visit"
    if found.variable.kind != CONTINUOUS:
        entry = _counts(words, name, found, style)
    elif style.median:
        entry = _medians(name, found, style, folding)
    else:
        entry = _means(name, found, style, folding)
    if found.missing[0]:
        entry.lines.append(PrintedLine("Missing", [numbers.whole(n) for n in found.missing], indent=1))
    entry.rows.append(FrameLine("missing", list(found.missing)))
    return entry


def _means(name: str, found: Characteristic, style: Style, folding: Folding) -> Entry:
    variable = found.variable
    means, sds = found.summary
    places = _places(found, style)
    centres = [_text(variable, mean, places) for mean in means]
    spreads = [numbers.fixed(sd, places) for sd in sds]
    if folding == "beside":
        statistics = _MEAN_AND_SD.get(variable.source, "mean (SD)")
        lines = [PrintedLine(f"{name}, {statistics}", _bracketed(centres, spreads))]
    else:
        unit = " in days" if variable.source == DURATION else ""
        spread = "SD in days" if variable.source == DATE else "SD"
        lines = [PrintedLine(f"{name}, mean{unit}", centres), PrintedLine(spread, spreads, indent=1)]
    return Entry(lines, [FrameLine("mean", _values(variable, means)), FrameLine("sd", list(sds))])


def _medians(name: str, found: Characteristic, style: Style, folding: Folding) -> Entry:
    if found.quartiles is None:
        raise LongCARTError("A version 1 file holds no medians. Call refit(data) first, or leave out median.")
    variable = found.variable
    places = _places(found, style)
    lower, centres, upper = ([_text(variable, value, places) for value in row] for row in found.quartiles)
    ranges = [
        low if low == numbers.NONE else f"{low}, {high}" for low, high in zip(lower, upper, strict=True)
    ]
    unit = " in days" if variable.source == DURATION else ""
    if folding == "beside":
        lines = [PrintedLine(f"{name}, median (IQR){unit}", _bracketed(centres, ranges))]
    elif folding == "below":
        lines = [PrintedLine(f"{name}, median{unit}", centres), PrintedLine("IQR", ranges, indent=1)]
    else:
        lines = [
            PrintedLine(f"{name}, median{unit}", centres),
            PrintedLine("Lower quartile", lower, indent=1),
            PrintedLine("Upper quartile", upper, indent=1),
        ]
    lows, medians, highs = (_values(variable, values) for values in found.quartiles)
    return Entry(lines, [FrameLine("median", medians), FrameLine("q1", lows), FrameLine("q3", highs)])


def _bracketed(centres: list[str], spreads: list[str]) -> list[str]:
    """Put each spread in brackets after its mean or median, if it is known."""
    pairs = zip(centres, spreads, strict=True)
    return [spread if spread == numbers.NONE else f"{centre} ({spread})" for centre, spread in pairs]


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
    if variable.source == DATE and not np.isnan(value):
        return show(_day(variable, value))
    return numbers.fixed(value, places)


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
