"""The subjects seen at each scheduled visit, by subgroup or by arm."""

import numpy as np
import pandas as pd

from longcart._common.arrays import Array
from longcart._common.errors import LongCARTError, count
from longcart.inference.attendance import Attendance, attendance
from longcart.report import frames, numbers
from longcart.report.document import CellColumn, CellGrid, Document
from longcart.report.layout import Centred
from longcart.report.tables.groups import coverage, group_headings
from longcart.report.tables.shared import Built, Style, cohort_and_leaves, paragraph, rule_notes
from longcart.report.wording import Wording


def visits_table(words: Wording, style: Style) -> Built:
    """Tabulate the subjects who have each response at each visit."""
    if style.data is not None and style.by is None:
        raise LongCARTError("In this table, data is only where by comes from. Pass by, or leave out data.")
    nodes, names = cohort_and_leaves(words) if style.node is None else ([style.node], ["All"])
    grids, parts, advice = [], [], []
    sentences = [
        "Cells are n (%): the subjects with a response that the analysis used at that visit, as a percentage "
        "of the subjects given above them.",
        coverage(words, nodes[0]),
    ]
    for part in words.responses:
        found = attendance(part.record, nodes, style.by, style.data)
        headings = group_headings(part, style.by, found.levels, found.subjects.shape[1])
        title = part.response if words.record.parts else ""
        if style.by is None:
            grids.append(_subgroups_across(part, found, title, names))
        else:
            grids.append(_levels_across(part, found, title, names, headings))
        frame = _frame(found, nodes, headings)
        parts.append(frame.drop(columns="group") if style.by is None else frame)
        if found.untimed:
            which = f" of {title}" if title else ""
            sentences.append(f"The visit is not known for {count(found.untimed, 'observation')}{which}.")
        if not part.record.source.typical.ticks_in_order:
            advice.append(f"The visits may be out of order. Make {found.time!r} an ordered categorical.")
    if words.record.parts:
        sentences.append("Under each response are the subjects who have it at any visit.")
    notes = [*rule_notes(words, nodes), paragraph(sentences)]
    document = Document(_caption(words, nodes, style.by), grids, notes, list(dict.fromkeys(advice)))
    return document, frames.by_response(words.record.responses, parts)


def _caption(words: Wording, nodes: list[int], by: str | None) -> str:
    caption = "Subjects seen at each visit"
    if nodes[0] > 1:
        caption += f" in {words.node(nodes[0])}"
    divisions = ["subgroup"] if len(nodes) > 1 else []
    if by is not None:
        divisions.append(words.name(by))
    return f"{caption}, by {' and '.join(divisions)}" if divisions else caption


def _stub(words: Wording, found: Attendance) -> list[str]:
    """Name the visits, with the name of time unless they all speak for themselves, as "Baseline" does."""
    texts = [words.labels.level(found.time, visit) for visit in found.visits]
    if all(text[:1].isalpha() for text in texts):
        return texts
    return [words.level_of(found.time, visit) for visit in words.rounded_visits(found.time, found.visits)]


def _cells(subjects: int, seen: Array) -> list[str]:
    """Print a group's size, and then those of its subjects who were seen at each visit."""
    if not subjects:
        return ["0"] + [numbers.NONE] * len(seen)
    return [numbers.whole(subjects), *(f"{n:,} ({numbers.fixed(100 * n / subjects, 1)})" for n in seen)]


def _subgroups_across(words: Wording, found: Attendance, title: str, names: list[str]) -> CellGrid:
    """A grid with a row for each visit, and a column for each node."""
    columns = [CellColumn(title, ["Subjects", *_stub(words, found)], numeric=False)]
    for j, name in enumerate(names):
        columns.append(Centred(name, _cells(found.subjects[j, 0], found.seen[j, :, 0])))
    return CellGrid(columns, [0] + [1] * len(found.visits))


def _levels_across(
    words: Wording, found: Attendance, title: str, names: list[str], headings: list[str]
) -> CellGrid:
    """A grid with a column for each level of a variable, and a block of rows for each node."""
    stub = []
    for j, name in enumerate(names):
        stub.append("Subjects" if j == 0 else f"Subjects in {name}")
        stub += _stub(words, found)
    columns = [CellColumn(title, stub, numeric=False)]
    for k, heading in enumerate(headings):
        blocks = map(_cells, found.subjects[:, k], found.seen[:, :, k])
        columns.append(Centred(heading, [cell for block in blocks for cell in block]))
    return CellGrid(columns, ([0] + [1] * len(found.visits)) * len(names))


def _frame(found: Attendance, nodes: list[int], headings: list[str]) -> pd.DataFrame:
    """A row for each node, group and visit."""
    rows = []
    for j, node in enumerate(nodes):
        for k, heading in enumerate(headings):
            subjects = found.subjects[j, k]
            for visit, n in zip(found.visits, found.seen[j, :, k], strict=True):
                rows.append((node, heading, visit, n, subjects, 100 * n / subjects if subjects else np.nan))
    return pd.DataFrame(rows, columns=["node", "group", "visit", "n", "subjects", "percent"])
