"""Reading new rows with what a fit has learnt."""

from dataclasses import replace

import numpy as np

from longcart._arrays import Array
from longcart._errors import LongCARTError, count
from longcart._kinds import CONTINUOUS, MISSING, NOMINAL
from longcart.data.column import CATEGORY, NUMBER, Column, check_finite, read
from longcart.data.dataset import Patvars, Reading, Rows
from longcart.data.design import Design, Matrices
from longcart.data.frame import Frame
from longcart.data.patvars import Variable, Visits, baseline_values, encode
from longcart.data.subjects import Subjects, is_temporal, read_subjects, since_first_visit


class NewData:
    """Rows to predict for. `known` are the rows of the fit, if it still has them."""

    def __init__(
        self, frame: Frame, design: Design, reading: Reading, known: Rows | None, notes: list[str]
    ) -> None:
        self.frame, self.design, self.reading, self.known, self.notes = frame, design, reading, known, notes
        self.subjects = read_subjects(frame, design.group, notes) if design.group in frame else None

    def known_subjects(self) -> Array:
        """Each row's place among the subjects of the fit, or −1."""
        subjects = self._require_subjects("to find each subject's random effects")
        return np.append(self._places(subjects), -1)[subjects.of_row]

    def split_values(self, variable: Variable) -> Array:
        """A partitioning variable by row, as a split sees it. Blanks take their subject's value."""
        column = read_like(self.frame, variable, self.notes)
        if self.subjects is not None and len(self.frame):
            time, order = self.reading.time, None
            if self.reading.baseline == "first" and time is not None and time in self.frame:
                order = read(time, self.frame.series(time, "time"), [], 2)
            remedy = f"to predict for each row on its own, leave out the column {self.design.group!r}."
            values = self.subjects.spread(
                baseline_values(column, Visits(self.subjects, order, self.reading.baseline), remedy)
            )
            column = column.holding(np.where(self.subjects.of_row < 0, column.values, values))
        return split_scale(variable, column)

    def matrices(self, random: bool) -> tuple[Array, Matrices | None]:
        """Which rows have every model variable, and the design on those."""
        columns = {name: self._input(name) for name in self.design.reads(self.design.needs(random))}
        complete = np.ones(len(self.frame), dtype=bool)
        for column in columns.values():
            check_finite(column)
            complete &= ~np.isnan(column.values)
        columns = {name: column.take(complete) for name, column in columns.items()}
        n = int(complete.sum())
        return complete, self.design.matrices(columns, n, random) if n else None

    def _input(self, name: str) -> Column:
        kind = self.design.inputs[name]
        column = _read_as(self.frame, name, kind, "The formula's", self.notes)
        if not is_temporal(column):  # A number in place of a date is the time since the first visit.
            return column
        if column.kind != kind or self.reading.time_unit is None:
            raise _changed_kind(column, kind)
        subjects = self._require_subjects(f"to count {name!r} from each subject's first visit")
        first, places = subjects.lowest(column.values), self._places(subjects)
        if self.known is not None:
            first = np.where(places < 0, first, self.known.origins[name][places])
        visits = np.bincount(subjects.of_row + 1, minlength=len(subjects) + 1)[1:]
        if lone := int(np.count_nonzero((places < 0) & (visits == 1))):
            self.notes.append(
                f"For {count(lone, 'subject')} with one row and no known first visit, {name!r} was taken to "
                f"be the first visit. Include the first visit, or give {name!r} as a number of "
                f"{self.reading.time_unit} since then."
            )
        return since_first_visit(column, subjects, first, self.reading.time_unit)

    def _places(self, subjects: Subjects) -> Array:
        return (
            np.full(len(subjects), -1)
            if self.known is None
            else self.known.labels.get_indexer(subjects.labels)
        )

    def _require_subjects(self, purpose: str) -> Subjects:
        if self.subjects is None:
            raise LongCARTError(f"{self.frame.argument} needs the column {self.design.group!r} {purpose}.")
        return self.subjects


def read_patvars_again(
    variables: tuple[Variable, ...], needed: list[int], frame: Frame, visits: Visits, notes: list[str]
) -> Patvars:
    """A fit's partitioning variables in another cohort, which may lack those that are not `needed`."""
    found, scales = [], []
    codes = np.full((len(variables), len(visits.subjects)), MISSING, dtype=np.int32)
    for k, variable in enumerate(variables):
        scale = np.empty(0)
        if k in needed or variable.name in frame:
            column = read_like(frame, variable, notes)
            column = column.holding(baseline_values(column, visits))
            if variable.kind == NOMINAL:
                new = np.unique(column.values[column.places(variable.levels) < 0])
                variable = replace(
                    variable, levels=(*variable.levels, *(column.show(value) for value in new))
                )
            scale, codes[k] = encode(split_scale(variable, column))
        found.append(variable)
        scales.append(scale)
    return Patvars(tuple(found), codes, tuple(scales))


def read_like(frame: Frame, variable: Variable, notes: list[str]) -> Column:
    """Read a partitioning variable as it was read for the fit."""
    column = _read_as(frame, variable.name, variable.source, "patvar", notes, as_typed=True)
    if variable.kind == CONTINUOUS and column.kind != variable.source and not np.isnan(column.values).all():
        raise _changed_kind(column, variable.source)
    return column


def split_scale(variable: Variable, column: Column) -> Array:
    """The numbers that a split compares: NaN where missing, −inf for a level that the fit never saw."""
    if variable.kind == CONTINUOUS:
        check_finite(column)
        return column.values
    places = column.places(variable.levels)
    return np.where(places < 0, -np.inf, places)


def _read_as(
    frame: Frame, name: str, kind: str, role: str, notes: list[str], as_typed: bool = False
) -> Column:
    column = read(name, frame.series(name, role), notes, None if kind == CATEGORY else 0, as_typed)
    if kind == NUMBER and column.boolean:
        return Column(name, NUMBER, np.where(np.isnan(column.values), np.nan, column.to_pandas()))
    return column


def _changed_kind(column: Column, kind: str) -> LongCARTError:
    now = "categories" if column.kind == CATEGORY else f"{column.kind}s"
    return LongCARTError(
        f"Column {column.name!r} holds {now}, but the model was fitted with {kind}s in it. Convert it."
    )
