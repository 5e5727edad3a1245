"""The subjects whom a descriptive table covers, and their values at baseline."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from longcart._common.arrays import Array
from longcart._common.column import NUMBER, Column
from longcart._common.errors import LongCARTError, count, examples, silence, warn
from longcart._common.kinds import CONTINUOUS, NOMINAL
from longcart.data import text
from longcart.data.column import AS_LABELS, TWO_CODES, read
from longcart.data.dataset import Rows
from longcart.data.doubts import note_missing_codes
from longcart.data.frame import Frame
from longcart.data.newdata import read_like
from longcart.data.patvars import Variable, Visits, as_variable, baseline_values
from longcart.data.subjects import Subjects, chronological, read_subjects
from longcart.fitted.data import SubjectData, data_of, subjects_of
from longcart.fitted.dependence import FEW_VALUES
from longcart.fitted.tree import FittedTree


@dataclass(frozen=True)
class Measured:
    """A variable, with each subject's value as a split sees it, or NaN."""

    variable: Variable
    values: Array
    changes: bool = False  # Whether it changes within subjects, so that this is its first value.


@dataclass(frozen=True)
class Division:
    """Subjects divided by a variable. A subject who lacks it has the code one past the last level."""

    levels: tuple[Any, ...]
    codes: Array


@dataclass(frozen=True)
class Roster:
    """The subjects of a fit, or everyone in a table. Columns come from the `frame`, if there is one."""

    record: FittedTree
    labels: pd.Index
    frame: Frame | None
    is_everyone: bool = False
    rows_without_id: int = 0

    def members(self, node: int) -> Array:
        """Give the places of a node's subjects. The root of everyone has them all."""
        if self.is_everyone:
            return np.arange(len(self.labels))
        return subjects_of(self.record, "").fits[node].subjects

    def measured(self, name: str, as_factor: bool = False) -> Measured:
        """Give a column at baseline. A partitioning variable is read as the tree read it."""
        if name in self._patvars:
            return self._patvar(self._patvars.index(name))
        is_factor_in_model = any(name in part.design.categorical_inputs() for part in self.record.responses)
        column, visits = self._column(name, as_factor, "columns:")
        changes = bool(len(_changing(column, visits)))
        if changes:
            column = _first(column, visits)
            if len(_changing(column, visits)):
                raise LongCARTError(
                    f"Some subjects have several rows at their first time, which differ in {name!r}, so its "
                    "value at baseline is not known. Leave it out of columns, or add a column that holds "
                    "that value, and pass the table as data=."
                )
        return self._by_subject(column, visits, as_factor or is_factor_in_model, changes)

    def changes(self, name: str) -> bool:
        """Tell whether a column changes within any subject."""
        return bool(len(_changing(*self._column(name, False, "The model's"))))

    def divided(self, by: str) -> Division:
        """Divide the subjects by a baseline column that has few values."""
        if by in self._patvars:
            found = self.measured(by)
            values, show = found.values, found.variable.label
        else:
            column, visits = self._column(by, True, "by:")
            _require_constant(column, visits)
            values, show = self._aligned(baseline_values(column, visits), visits), column.show
        distinct = np.unique(values[~np.isnan(values)])
        if not len(distinct):
            raise LongCARTError(f"by names {by!r}, which is missing for every subject. Name another column.")
        if len(distinct) > FEW_VALUES:
            raise LongCARTError(
                f"by names {by!r}, which has {len(distinct):,} values, and the limit is {FEW_VALUES}. Add a "
                "column that groups them, as pandas.cut() does, and pass the table as data=."
            )
        return Division(tuple(map(show, distinct)), np.searchsorted(distinct, values))  # NaN sorts last.

    def require_held(self, name: str) -> None:
        """Refuse a covariate that the fit holds for the subjects of only one of its responses."""
        gap = self.gap_in(name)
        if gap:
            raise LongCARTError(f"{gap} Pass the table as data=.")

    def gap_in(self, name: str) -> str | None:
        """Say so if the fit holds a covariate for the subjects of only one of its responses."""
        if self.frame is not None or not self.record.parts or name in self._patvars:
            return None
        rows = data_of(_holder(self.record, name), "").rows
        if name not in rows.columns or len(rows.labels) == len(self.labels):
            return None
        return f"The fit holds {name!r} only for the subjects who have {rows.design.response_label!r}."

    @property
    def _patvars(self) -> list[str]:
        return [variable.name for variable in self.record.variables]

    def _patvar(self, k: int) -> Measured:
        variable = self.record.variables[k]
        if self.frame is None or not self.is_everyone:
            return Measured(variable, subjects_of(self.record, "").baseline.values(k))
        visits = _visits_in(self.record, self.frame, self.record.settings.reading.baseline)
        with silence():  # The fit has given these warnings.
            column = read_like(self.frame, variable)
        if variable.kind == CONTINUOUS:
            return Measured(variable, self._aligned(baseline_values(column, visits), visits))
        return self._by_subject(column, visits, variable.kind == NOMINAL, changes=False)

    def _column(self, name: str, as_factor: bool, role: str) -> tuple[Column, Visits]:
        if self.frame is None:
            return _from_fit(self.record, name)
        many = AS_LABELS if as_factor else text.FEW
        column = read(name, self.frame.series(name, role), many, as_typed=True)
        return column, _visits_in(self.record, self.frame, "first")

    def _by_subject(self, column: Column, visits: Visits, as_factor: bool, changes: bool) -> Measured:
        with silence():
            variable, codes, scale = as_variable(column, as_factor, visits)
        by_subject = np.append(scale, np.nan)[codes]  # A missing value's code is −1, which finds the NaN.
        if variable.kind == CONTINUOUS and self.frame is not None:
            note_missing_codes(column.holding(by_subject))
        return Measured(variable, self._aligned(by_subject, visits), changes)

    def _aligned(self, by_subject: Array, visits: Visits) -> Array:
        """Put the values of a column's subjects in the order of the cohort's. The others get NaN."""
        return np.append(by_subject, np.nan)[visits.subjects.labels.get_indexer(self.labels)]


def of_fit(record: FittedTree, table: Any, purpose: str) -> Roster:
    """Give the subjects of a fit, with any table to take their columns from."""
    labels = subjects_of(record, purpose).labels
    if table is None:
        return Roster(record, labels, None)
    frame = Frame(table, zones=record.settings.reading.zones)
    _subjects_in(record, frame)
    return Roster(record, labels, frame)


def of_table(record: FittedTree, table: Any) -> Roster:
    """Give everyone in a table, with or without a response."""
    frame = Frame(table, zones=record.settings.reading.zones)
    subjects = _subjects_in(record, frame)
    if not len(subjects):
        raise LongCARTError("data has no subjects. Pass the table that was fitted.")
    without_id = int(np.count_nonzero(subjects.of_row < 0))
    return Roster(record, subjects.labels, frame, is_everyone=True, rows_without_id=without_id)


def _subjects_in(record: FittedTree, frame: Frame) -> Subjects:
    """Read a table's subjects, who must include the fit's as far as those are known."""
    subjects = read_subjects(frame, record.design.grouping)
    source = record.source
    if isinstance(source, SubjectData) and (subjects.labels.get_indexer(source.labels) < 0).any():
        raise LongCARTError(
            f"data lacks some of the fit's values of {record.design.group!r}. Pass the table that was fitted."
        )
    return subjects


def _visits_in(record: FittedTree, frame: Frame, baseline: str) -> Visits:
    time = record.source.typical.time
    with silence():
        subjects = read_subjects(frame, record.design.grouping)
        order = read(time, frame.series(time, "time"), TWO_CODES) if time and time in frame else None
    return Visits(subjects, order, baseline)


def _changing(column: Column, visits: Visits) -> Array:
    """Give the places of the subjects within whom a column changes."""
    return np.flatnonzero(visits.subjects.lowest(column.values) < visits.subjects.highest(column.values))


def _require_constant(column: Column, visits: Visits) -> None:
    changed = _changing(column, visits)
    if len(changed):
        labels = visits.subjects.labels
        raise LongCARTError(
            f"by names {column.name!r}, which changes within {count(len(changed), 'subject')} (e.g. "
            f"{labels.name} {examples([labels[changed[0]]])}), and so does not divide the subjects. Add a "
            "column that holds its value at baseline, and pass the table as data=."
        )


def _first(column: Column, visits: Visits) -> Column:
    """Keep only the values at each subject's first visit. A later value is no baseline."""
    order = None if visits.time is None else chronological(visits.time)
    if order is None:
        remedy = "When you fit, pass as time= a column of numbers or dates, or an ordered categorical."
        if visits.time is not None:
            remedy = f"The labels of {visits.time.name!r} have no evident order. {remedy}"
        raise LongCARTError(
            f"{column.name!r} changes within subjects, and which visit is first is not known. {remedy}"
        )
    starts = visits.subjects.lowest(order.values)
    earliest = np.nanmin(starts)
    late = int(np.count_nonzero(starts > earliest))
    few_start_late = 0 < late < len(starts) / 2
    if few_start_late and len(np.unique(order.values)) <= FEW_VALUES:  # They missed a scheduled visit.
        warn(
            f"The data has no row at {order.name} = {examples([order.show(earliest)])} for "
            f"{count(late, 'subject')}, so their {column.name!r} is that of a later visit. To count them as "
            "missing, add a column that holds the value at baseline alone, and pass the table as data=."
        )
    first = order.values == visits.subjects.spread(starts)
    return column.holding(np.where(first, column.values, np.nan))


def _holder(record: FittedTree, name: str) -> FittedTree:
    """Find the first response whose model has a column."""
    for part in record.responses:
        rows = data_of(part, "").rows
        if name in (*rows.columns, *rows.response_columns, part.design.response_label):
            return part
    whose = f"the model of {record.design.response_label}" if record.is_one_of_several else "its model"
    raise LongCARTError(
        f"The fit holds only the columns of {whose}, and {name!r} is not one. Pass the table as data=."
    )


def _from_fit(record: FittedTree, name: str) -> tuple[Column, Visits]:
    """Give one of the model's columns, or its response, on all the rows of the fit's subjects."""
    data = data_of(_holder(record, name), "")
    rows, time = data.rows, data.typical.time
    subjects = Subjects(rows.labels, np.append(rows.subject, rows.spare.subject))
    order = None if time is None else _on_all_rows(rows, time)
    return _on_all_rows(rows, name), Visits(subjects, order, "first")


def _on_all_rows(rows: Rows, name: str) -> Column:
    """Give a column on the rows used, followed by the dropped rows of the same subjects."""
    column = (rows.columns | rows.response_columns).get(name)
    if column is None:  # A response that is computed, such as log(y), is known on the rows used alone.
        return Column(name, NUMBER, np.append(rows.observed, np.full(len(rows.spare.subject), np.nan)))
    spare = rows.spare.columns[name]
    if not column.levels:
        return column.holding(np.append(column.values, spare.values))
    places = spare.places(column.levels)
    return column.holding(np.append(column.values, np.where(places < 0, np.nan, places)))
