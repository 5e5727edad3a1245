"""The subjects' characteristics by subgroup: a clinical Table 1."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from longcart._common.column import DATE, DURATION
from longcart._common.errors import LongCARTError
from longcart._common.kinds import CONTINUOUS
from longcart.inference.characteristics import Characteristic, characteristics
from longcart.report import numbers
from longcart.report.document import CellColumn, CellGrid, Document
from longcart.report.labels import show
from longcart.report.tables.shared import Built, Style, cohort_and_leaves, everyone, rule_notes
from longcart.report.wording import Wording

_YES_NO = [{"0", "1"}, {"false", "true"}, {"no", "yes"}, {"n", "y"}, {"absent", "present"}]


@dataclass
class Entry:
    """One variable's printed lines (name, indent, cells) and its rows of the frame (level,
    statistic, values)."""

    lines: list[tuple[str, int, list[str]]] = field(default_factory=list)
    values: list[tuple[str, str, list[Any]]] = field(default_factory=list)


def baseline_table(words: Wording, style: Style) -> Built:
    record, (nodes, headings) = words.record, cohort_and_leaves(words)
    sizes = [record.source.likelihood(node).n_subjects for node in nodes]
    lines, differences = [("Subjects", 0, [numbers.whole(n) for n in sizes])], [""]
    rows: list[dict[str, Any]] = [
        {"variable": "", "level": "", "statistic": "subjects", **dict(zip(headings, sizes, strict=True))}
    ]
    for found in characteristics(record, nodes, style.columns, style.data):
        name = words.name(found.variable.name)
        shown = name + " at the first visit" * found.changes
        entry = (_measured if found.variable.kind == CONTINUOUS else _counted)(words, shown, found, style)
        entry.lines += [("Missing", 1, [numbers.whole(n) for n in found.missing])] * bool(found.missing[0])
        entry.values.append(("", "missing", list(found.missing)))
        smd = {"smd": found.largest_difference(slice(1, None))} if style.smd else {}
        lines += entry.lines
        differences += [_difference(smd.get("smd", np.nan)), *[""] * (len(entry.lines) - 1)]
        rows += [
            {
                "variable": name,
                "level": level,
                "statistic": statistic,
                **dict(zip(headings, values, strict=True)),
                **smd,
            }
            for level, statistic, values in entry.values
        ]
    columns = [CellColumn(head, [line[2][k] for line in lines]) for k, head in enumerate(headings)]
    stub = CellColumn("", [line[0] for line in lines], numeric=False)
    grid = CellGrid(
        [stub, *columns, *[CellColumn("SMD", differences, glued=True)] * style.smd],
        [line[1] for line in lines],
    )
    remarks = "Percentages are of the subjects who have the variable."
    remarks += (
        " SMD is the largest standardised difference between two subgroups, and ∞ where two do not "
        "overlap at all." * style.smd
    )
    caption = f"Baseline characteristics, in {everyone(record)} and by subgroup"
    return Document(caption, [grid], [*rule_notes(words), remarks]), pd.DataFrame(rows)


def _difference(smd: float) -> str:
    return "∞" if np.isinf(smd) else numbers.fixed(smd, 2)


def _measured(_: Wording, name: str, found: Characteristic, style: Style) -> Entry:
    variable, (means, sds) = found.variable, found.summary
    places = numbers.decimals(sds[:1], style.digits)

    def own(values: Any) -> list[Any]:
        return [variable.label(np.floor(v)) if variable.source == DATE and v == v else v for v in values]

    def text(value: Any) -> str:
        return show(value) if variable.source == DATE else numbers.fixed(value, places)

    if not style.median:
        unit = {DATE: "mean (SD in days)", DURATION: "mean (SD) in days"}.get(variable.source, "mean (SD)")
        cells = [
            numbers.NONE if np.isnan(sd) else f"{text(m)} ({numbers.fixed(sd, places)})"
            for m, sd in zip(own(means), sds, strict=True)
        ]
        return Entry([(f"{name}, {unit}", 0, cells)], [("", "mean", own(means)), ("", "sd", list(sds))])
    if found.quartiles is None:
        raise LongCARTError("A version 1 file holds no medians. Call refit(data) first, or leave out median.")
    low, middle, high = map(own, found.quartiles)
    cells = [
        numbers.NONE if pd.isna(m) else f"{text(m)} ({text(a)}, {text(b)})"
        for a, m, b in zip(low, middle, high, strict=True)
    ]
    unit = "median (IQR)" + " in days" * (variable.source == DURATION)
    return Entry([(f"{name}, {unit}", 0, cells)], [("", "median", middle), ("", "q1", low), ("", "q3", high)])


def _counted(words: Wording, name: str, found: Characteristic, style: Style) -> Entry:
    variable, total = found.variable, found.summary.sum(axis=0)
    entry, spelt = (
        Entry([(f"{name}, n (%)", 0, [""] * len(total))]),
        [str(level).casefold() for level in variable.levels],
    )
    percents = 100 * found.summary / np.where(total > 0, total, np.nan)
    for level, counts, shares in zip(variable.levels, found.summary, percents, strict=True):
        if counts[0]:
            label = words.labels.level(variable.name, level)
            entry.lines.append(
                (label, 1, [f"{n:,} ({numbers.fixed(s, 1)})" for n, s in zip(counts, shares, strict=True)])
            )
            entry.values += [(label, "n", list(counts)), (label, "percent", list(shares))]
    if style.one_row and len(entry.lines) == 3 and len(spelt) == 2:
        yes = spelt.index(max(spelt)) if set(spelt) in _YES_NO else 1
        label, _, cells = entry.lines[1 + yes]
        plain = any(label.casefold() == max(pair) for pair in _YES_NO)
        entry.lines = [(f"{name}{f': {label}' * (not plain)}, n (%)", 0, cells)]
    return entry
