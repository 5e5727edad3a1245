"""From a call's formula and data to the arrays that a model is fitted to."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from longcart._common import limits
from longcart._common.arrays import Array
from longcart._common.column import CATEGORY, DURATION, NUMBER, Column
from longcart._common.errors import LongCARTError, count, examples, warn
from longcart.data import doubts
from longcart.data.column import check_finite, read
from longcart.data.frame import RESHAPE, Frame
from longcart.data.inputs import as_learnt, columns_of
from longcart.data.patvars import Visits
from longcart.data.response import read_response
from longcart.data.subjects import (
    DAYS,
    Subjects,
    is_temporal,
    read_ids,
    read_sites,
    read_subjects,
    since_first_visit,
)
from longcart.formula.building import learn
from longcart.formula.design import Design, Matrices
from longcart.formula.factor import Value
from longcart.formula.syntax import Grouping, Syntax


@dataclass(frozen=True)
class ReadingOptions:
    """The options that say how to read the data."""

    time: str | None = None
    time_unit: str | None = None
    baseline: str = "strict"
    cluster: str | None = None
    weights: str | None = None


@dataclass(frozen=True)
class Dropped:
    """What missing values cost."""

    rows: int
    subjects: int
    missing: dict[str, int]  # Rows without each column. A row may lack several.


@dataclass(frozen=True)
class Rows:
    """The rows used. Nothing here shares memory with the caller's data."""

    design: Design
    y: Array
    trials: Array | None
    weights: Array | None
    matrices: Matrices
    subject: Array  # (n,) each row's place in `labels`
    labels: pd.Index
    sites: Subjects | None  # The sites' labels, and each subject's place among them.
    index: pd.Index
    used: Array | slice  # Their places in the data.
    columns: dict[str, Column]  # Those of the right-hand side, and time.
    origins: dict[str, Array]  # For each date or duration, the subjects' first visits.
    dropped: Dropped

    @property
    def places(self) -> Array:
        return np.arange(len(self.y)) if isinstance(self.used, slice) else self.used

    @property
    def observed(self) -> Array:
        """The response on the scale of its mean: for a binomial, the share of events."""
        return self.y if self.trials is None else self.y / np.where(self.trials > 0, self.trials, np.nan)


def prepare(
    syntax: Syntax, family: str, frame: Frame, reading: ReadingOptions, caller: Mapping[str, Any]
) -> tuple[Rows, Visits]:
    """Drop incomplete rows, learn the design from the rest, and check that a model makes sense."""
    if syntax.response in syntax.predictors:
        raise LongCARTError(
            f"The response {syntax.response!r} is on both sides of the formula. Take it off the right."
        )
    uses = columns_of([syntax.response, *syntax.predictors], frame, caller)
    syntax = replace(syntax, grouping=_decided(syntax.grouping, frame))
    many = {name: None if use.as_labels else 2 for name, use in uses.items()}
    optional = {name for name, use in uses.items() if use.may_be_missing}
    reader = _Reader(frame, syntax.grouping, many, optional, reading)
    inputs = {name: reader.kinds[name] for name in columns_of(syntax.predictors, frame, caller)}
    design, response, matrices = learn(syntax, reader.columns, inputs, caller, reader.subject)
    return reader.finish(design, family, response, matrices)


def prepare_again(design: Design, family: str, frame: Frame, reading: ReadingOptions) -> tuple[Rows, Visits]:
    """Read another cohort with the transforms, levels and contrasts already learnt."""
    many: dict[str, int | None] = dict.fromkeys(design.factors[design.response].columns(), 2)
    many |= {name: None if kind == CATEGORY else 0 for name, kind in design.inputs.items()}
    reader = _Reader(frame, design.grouping, many, set(filter(design.may_be_missing, many)), reading)
    columns, n = (
        {name: as_learnt(design, column) for name, column in reader.columns.items()},
        len(reader.subject),
    )
    reader.columns = columns
    return reader.finish(
        design, family, design.evaluate(design.response, columns, n), design.matrices(columns, n)
    )


def _decided(grouping: Grouping, frame: Frame) -> Grouping:
    """In (1 | a) + (1 | b), the subject is the column with more values."""
    if not grouping.undecided:
        return grouping
    subjects, sites = (len(read_ids(frame, str(name), "group")) for name in (grouping.subject, grouping.site))
    return grouping.swapped() if sites > subjects else replace(grouping, undecided=False)


def _note_late_starts(column: Column, first: Array, unit: str) -> None:
    if column.kind == DURATION and (late := int((np.abs(first) > 1e-9).sum())):
        warn(
            f"{column.name!r} holds durations that do not start at 0 for {count(late, 'subject')}, and "
            "time_unit counts from each subject's first visit. If they already count from baseline, leave "
            f"out time_unit and use data[{column.name!r}] / pandas.Timedelta(days={DAYS[unit]:g})."
        )


class _Reader:
    """The model's columns, on the rows that have them all. `many` is as in `column.read`."""

    def __init__(
        self,
        frame: Frame,
        grouping: Grouping,
        many: dict[str, int | None],
        optional: set[str],
        reading: ReadingOptions,
    ) -> None:
        if not len(frame):
            raise LongCARTError("The data has no rows. Check the filter or the file that produced it.")
        self.frame, self.reading, group = frame, reading, grouping.subject
        subjects = read_subjects(frame, grouping)
        columns = {name: read(name, frame.series(name, "The formula's"), many[name]) for name in many}
        lacking = {name: np.isnan(column.values) for name, column in columns.items() if name not in optional}
        lacking[group] = subjects.of_row < 0
        if reading.time is not None and reading.time not in columns:
            columns[reading.time] = read(reading.time, frame.series(reading.time, "time"), 2)
        self.kinds = {name: column.kind for name, column in columns.items()}
        origins = self._to_elapsed(columns, subjects, set(many))

        missing = {name: n for name, mask in lacking.items() if (n := int(np.count_nonzero(mask)))}
        self.used: Array | slice = (
            np.flatnonzero(~np.logical_or.reduce(list(lacking.values()))) if missing else slice(None)
        )
        present = np.bincount(subjects.of_row[self.used], minlength=len(subjects)) > 0
        unused = np.count_nonzero(np.bincount(subjects.of_row + 1)[1:]) - int(present.sum()) if missing else 0
        self.subjects = subjects if present.all() else subjects.keep(present)
        self.subject = self.subjects.of_row[self.used]
        self.dropped = Dropped(rows=len(frame) - len(self.subject), subjects=int(unused), missing=missing)
        self.origins = {name: first[present] for name, first in origins.items()}
        self.time = None if reading.time is None else columns[reading.time]
        self.columns = {name: column.take(self.used) for name, column in columns.items()}
        self._check_size(group)
        for name, column in self.columns.items():
            check_finite(column)
            if many.get(name) is not None and name != reading.time:
                doubts.note_missing_codes(column)

    def finish(self, design: Design, family: str, value: Value, matrices: Matrices) -> tuple[Rows, Visits]:
        response = read_response(design, value, family)
        names = design.terms + design.shared_terms + design.random_terms
        for name, column in zip(names, (*matrices.x, *matrices.z), strict=True):
            limits.check_magnitude(f"The term {name!r}", max(column.max(), -column.min()))
        doubts.note_duplicates(self.frame, self.subjects, self.used, list(self.columns.values()))
        kept = (name for name in self.columns if name in design.inputs or name == self.reading.time)
        site = self.reading.cluster or design.grouping.site
        rows = Rows(
            design=replace(design, outcomes=response.outcomes),
            y=response.y,
            trials=response.trials,
            weights=None
            if self.reading.weights is None
            else read_weights(self.frame, self.reading.weights, self.used),
            matrices=matrices,
            subject=self.subject,
            labels=self.subjects.labels,
            sites=None if site is None else read_sites(self.frame, site, self.subjects),
            used=self.used,
            index=self.frame.index[self.used].copy(deep=True),
            columns={name: self.columns[name].holding(self.columns[name].values.copy()) for name in kept},
            origins=self.origins,
            dropped=self.dropped,
        )
        return rows, Visits(self.subjects, self.time, self.reading.baseline)

    def _to_elapsed(
        self, columns: dict[str, Column], subjects: Subjects, in_formula: set[str]
    ) -> dict[str, Array]:
        """Turn dates and durations into time since the first visit, in place; return those visits."""
        unit, origins = self.reading.time_unit, {}
        temporal = [column for column in columns.values() if is_temporal(column)]
        if unit is not None and not temporal:
            raise LongCARTError(
                f"time_unit={unit!r} converts dates and durations, but neither time= nor the formula names "
                "one. Leave it out, or convert the column with pandas.to_datetime() or "
                "pandas.to_timedelta()."
            )
        for column in temporal:
            if unit is not None:
                origins[column.name] = subjects.lowest(column.values)
                _note_late_starts(column, origins[column.name], unit)
                columns[column.name] = since_first_visit(column, subjects, origins[column.name], unit)
                if not (columns[column.name].values > 0).any() and len(subjects) < len(self.frame):
                    raise LongCARTError(
                        f"Column {column.name!r} is the same at all of a subject's visits, so time since "
                        "the first would always be 0. Convert it to a number yourself, or use it in "
                        "patvars."
                    )
            elif column.name in in_formula:
                shown = examples((column.show(value) for value in column.values if value == value), 1)
                raise LongCARTError(
                    f"Column {column.name!r} holds {column.kind}s (e.g. {shown}), and the formula needs "
                    f"numbers. Pass time_unit= one of {examples(DAYS, 4)} to use the time since each "
                    "subject's first visit."
                )
        return origins

    def _check_size(self, group: str) -> None:
        n_subjects, n_rows = len(self.subjects), len(self.subject)
        blanks = ", ".join(f"{name!r} in {count(n, 'row')}" for name, n in self.dropped.missing.items())
        left = f" once rows with missing values are dropped ({blanks})" if blanks else ""
        if n_subjects < 2:
            raise LongCARTError(
                f"The data has {count(n_subjects, 'subject')}{left}, and a mixed model needs at least 2. "
                f"Check group={group!r} and the missing values."
            )
        if n_rows == n_subjects:
            raise LongCARTError(
                f"Each value of {group!r} has a single row{left}. If {group!r} is the subject id, the data "
                f"may be wide. {RESHAPE}"
            )


def read_weights(frame: Frame, name: str, used: Array | slice) -> Array:
    column = read(name, frame.series(name, "weights"), 0).take(used)
    if column.kind != NUMBER:
        raise LongCARTError(f"weights {name!r} must hold numbers. Convert it with pandas.to_numeric().")
    check_finite(column)
    problems = {"missing": np.isnan(column.values), "zero": column.values == 0, "negative": column.values < 0}
    if found := [
        f"{what} in {count(int(mask.sum()), 'row')}" for what, mask in problems.items() if mask.any()
    ]:
        raise LongCARTError(
            f"weights {name!r} is {' and '.join(found)}. A row's error variance is σ² / weight, so "
            "weights must be positive. Correct those rows, or drop them."
        )
    return column.values.copy()
