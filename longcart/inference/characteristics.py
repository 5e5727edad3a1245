"""The subgroups' baseline characteristics, and how far apart those are."""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from longcart._common.arrays import Array
from longcart._common.column import NUMBER, Column
from longcart._common.errors import LongCARTError, count, examples, silence, warn
from longcart._common.kinds import CONTINUOUS
from longcart.data import text
from longcart.data.column import read
from longcart.data.dataset import Rows
from longcart.data.frame import Frame
from longcart.data.patvars import Variable, Visits, as_variable, parse_patvars
from longcart.data.subjects import Subjects, chronological, read_subjects
from longcart.fitted.aggregates import Description, describe
from longcart.fitted.data import data_of, subjects_of
from longcart.fitted.dependence import FEW_VALUES
from longcart.fitted.tree import FittedTree


@dataclass(frozen=True)
class Characteristic:
    """One variable. The last axis of each array is the node."""

    variable: Variable
    missing: Array
    summary: Array  # The mean and SD, or the subjects at each level.
    quartiles: Array | None
    changes: bool = False  # Whether it changes within subjects, so that this is its first value.

    def largest_difference(self, nodes: slice) -> float:
        """The largest standardised difference between two of these nodes.

        For categories it is Yang and Dalton's.
        """
        summary = self.summary[:, nodes].T.astype(float)
        if self.variable.kind == CONTINUOUS:
            groups = [(row[:1], row[1:, None] ** 2) for row in summary if not np.isnan(row).any()]
        else:
            groups = [
                (p, np.diag(p) - np.outer(p, p)) for p in (row / row.sum() for row in summary if row.sum())
            ]
        return max(
            (_standardised(a - b, (va + vb) / 2) for (a, va), (b, vb) in combinations(groups, 2)),
            default=np.nan,
        )


def _standardised(difference: Array, covariance: Array) -> float:
    scaled = np.linalg.pinv(covariance, 1e-12, hermitian=True) @ difference
    overlap = np.abs(covariance @ scaled - difference).max() <= 1e-8 * np.abs(difference).max()
    return float(np.sqrt(max(float(difference @ scaled), 0.0))) if overlap else np.inf


def characteristics(record: FittedTree, nodes: list[int], columns: Any, table: Any) -> list[Characteristic]:
    """The partitioning variables, and then any further columns, from the model's own or from `table`."""
    described = [record.source.description(node) for node in nodes]
    found = [_gathered(variable, k, described) for k, variable in enumerate(record.variables)]
    if columns is None:
        if table is not None:
            raise LongCARTError("data is where further columns come from. Name them in columns.")
        return found
    data, known = (
        subjects_of(record, "A further column of the baseline table"),
        [v.name for v in record.variables],
    )
    frame = Frame({}) if table is None else Frame(table)
    for name, as_factor in parse_patvars(columns, frame).items():
        if name not in known:
            column, visits = (
                _from_fit(record, name) if table is None else _from_table(record, frame, name, as_factor)
            )
            as_factor |= any(name in part.design.categorical_inputs() for part in record.responses)
            changes = bool(
                (visits.subjects.lowest(column.values) < -visits.subjects.lowest(-column.values)).any()
            )
            if changes:
                column = _first(column, visits)
            with silence():
                variable, codes, scale = as_variable(column, as_factor, visits)
            values = np.append(np.append(scale, np.nan)[codes], np.nan)[
                visits.subjects.labels.get_indexer(data.labels)
            ]
            described = [
                describe((variable,), [values[data.fits[node].subjects]], np.empty(0)) for node in nodes
            ]
            found.append(replace(_gathered(variable, 0, described), changes=changes))
    return found


def _first(column: Column, visits: Visits) -> Column:
    """Only the values at each subject's first visit. A later value is no baseline."""
    order = None if visits.time is None else chronological(visits.time)
    if order is None:
        raise LongCARTError(
            f"{column.name!r} changes within subjects, and which visit is first is not known. Pass time= "
            "when you fit."
        )
    starts = visits.subjects.lowest(order.values)
    earliest = np.nanmin(starts)
    late = int(np.count_nonzero(starts > earliest))
    if 0 < 2 * late < len(starts) and len(np.unique(order.values)) <= FEW_VALUES:
        warn(
            f"The data has no row at {order.name} = {examples([order.show(earliest)])} for "
            f"{count(late, 'subject')}, so their {column.name!r} is that of a later visit. To count them as "
            "missing, add a column that holds the value at baseline alone, and pass the table as data=."
        )
    first = order.values == visits.subjects.spread(starts)
    return column.holding(np.where(first, column.values, np.nan))


def _gathered(variable: Variable, k: int, described: list[Description]) -> Characteristic:
    quartiles = np.array([d.quartiles[k] for d in described]).T if described[0].quartiles else None
    return Characteristic(
        variable,
        np.array([d.missing[k] for d in described]),
        np.array([d.summaries[k] for d in described]).T,
        quartiles,
    )


def _from_fit(record: FittedTree, name: str) -> tuple[Column, Visits]:
    """One of the model's columns, or its response, on all the rows of the fit's subjects."""
    for part in record.responses:
        data = data_of(part, "")
        rows, time = data.rows, data.typical.time
        if name in (*rows.columns, *rows.response_columns, part.design.response_label):
            subjects = Subjects(rows.labels, np.append(rows.subject, rows.spare.subject))
            order = None if time is None else _on_all_rows(rows, time)
            return _on_all_rows(rows, name), Visits(subjects, order, "first")
    raise LongCARTError(
        f"The fit holds only the columns of its model, and {name!r} is not one. Pass the table as data=."
    )


def _on_all_rows(rows: Rows, name: str) -> Column:
    column = (rows.columns | rows.response_columns).get(name)
    if column is None:  # A response that is computed, such as log(y), is known on the rows used alone.
        return Column(name, NUMBER, np.append(rows.observed, np.full(len(rows.spare.subject), np.nan)))
    spare = rows.spare.columns[name]
    if not column.levels:
        return column.holding(np.append(column.values, spare.values))
    places = spare.places(column.levels)
    return column.holding(np.append(column.values, np.where(places < 0, np.nan, places)))


def _from_table(record: FittedTree, frame: Frame, name: str, as_factor: bool) -> tuple[Column, Visits]:
    subjects, time = read_subjects(frame, record.design.grouping), record.source.typical.time
    if (subjects.labels.get_indexer(subjects_of(record, "").labels) < 0).any():
        raise LongCARTError(
            f"data lacks some of the fit's values of {record.design.group!r}. Pass the table that was fitted."
        )
    column = read(name, frame.series(name, "columns:"), None if as_factor else text.FEW, as_typed=True)
    with silence():
        order = read(time, frame.series(time, "time"), 2) if time and time in frame else None
    return column, Visits(subjects, order, "first")
