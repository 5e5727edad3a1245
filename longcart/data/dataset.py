"""From a call's formula and data to the arrays that a model is fitted to."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from longcart._arrays import Array
from longcart._errors import LongCARTError, count, examples
from longcart.data import functions, syntax
from longcart.data.column import CATEGORY, Column, check_finite, read
from longcart.data.design import Design, Matrices, learn
from longcart.data.expression import look_up
from longcart.data.frame import RESHAPE, Frame
from longcart.data.parsing import parse
from longcart.data.patvars import Variable, Visits, parse_patvars, read_patvar
from longcart.data.subjects import DAYS, Subjects, is_temporal, read_subjects, since_first_visit


@dataclass(frozen=True)
class Reading:
    """The options that say how to read the data."""

    time: str | None = None
    time_unit: str | None = None
    baseline: str = "strict"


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
    matrices: Matrices
    subject: Array  # (n,) each row's place in `labels`
    labels: pd.Index
    index: pd.Index
    columns: dict[str, Column]  # Those of the right-hand side, and time.
    origins: dict[str, Array]  # For each date or duration, the subjects' first visits.
    dropped: Dropped


@dataclass(frozen=True)
class Patvars:
    """The partitioning variables of the subjects used."""

    variables: tuple[Variable, ...]
    codes: Array  # (V, N)
    scales: tuple[Array, ...]


def prepare(
    formula: str,
    frame: Frame,
    group: str | None,
    reading: Reading,
    caller: Mapping[str, Any],
    notes: list[str],
) -> tuple[Rows, Visits]:
    """Drop incomplete rows, learn the design from the rest, and check that a model makes sense."""
    parts = syntax.parse(formula, group)
    response = _columns_of([parts.response], frame, caller)
    predictors = _columns_of(parts.predictors, frame, caller)
    if parts.response in parts.predictors:
        raise LongCARTError(
            f"The response {parts.response!r} is on both sides of the formula. Take it off the right."
        )
    many = {name: None if labels else 2 for name, labels in (response | predictors).items()}
    sample = _Sample(frame, parts.group, many, reading, notes)
    inputs = {name: sample.kinds[name] for name in predictors}
    design, y, matrices = learn(formula, parts, sample.columns, inputs, caller, len(sample.subjects), notes)
    return sample.finish(design, y, matrices)


def prepare_again(design: Design, frame: Frame, reading: Reading, notes: list[str]) -> tuple[Rows, Visits]:
    """Read another cohort with the transforms, levels and contrasts already learnt."""
    response = design.factors[design.response]
    many: dict[str, int | None] = dict.fromkeys(response.columns(), 2)
    many |= {name: None if kind == CATEGORY else 0 for name, kind in design.inputs.items()}
    sample = _Sample(frame, design.group, many, reading, notes)
    n = len(sample.subject)
    return sample.finish(design, design.outcome(sample.columns, n), design.matrices(sample.columns, n))


def read_patvars(patvars: Any, frame: Frame, design: Design, visits: Visits, notes: list[str]) -> Patvars:
    names = parse_patvars(patvars, frame)
    response = design.factors[design.response].columns()
    for name in names:
        if name == design.group or [name] == response:
            role = "the subject id" if name == design.group else "the response"
            raise LongCARTError(
                f"patvar {name!r} is {role}, and a tree cannot be split on that. Take it out of patvars."
                + ("" if name == design.group else " For its value at baseline, add a column that holds it.")
            )
    codes = np.empty((len(names), len(visits.subjects)), dtype=np.int32)
    variables, scales = [], []
    for k, (name, as_factor) in enumerate(names.items()):
        variable, codes[k], scale = read_patvar(frame, name, as_factor, visits, notes)
        variables.append(variable)
        scales.append(scale)
    return Patvars(tuple(variables), codes, tuple(scales))


def _columns_of(factors: list[str], frame: Frame, caller: Mapping[str, Any]) -> dict[str, bool]:
    """The columns that these factors read, and whether they use each as labels alone."""
    found: dict[str, bool] = {}
    for factor in factors:
        uses = parse(factor).variables()
        for name, as_labels in uses:
            if name not in frame:
                value = look_up(name, caller)
                if _is_vector(name, value, frame):
                    frame.extra[name] = pd.Series(value)
                elif name in functions.CONSTANTS or _is_constant(value):
                    continue
                else:
                    raise frame.not_found(name, "The formula's")
            found[name] = found.get(name, True) and as_labels
        if not any(name in frame for name, _ in uses):
            raise frame.not_found(uses[0][0] if uses else factor, "The formula's")
    return found


def _is_constant(value: Any) -> bool:
    return (
        value is not None
        and type(value).__name__ != "module"
        and (not callable(value) or functions.is_contrast(value))
    )


def _is_vector(name: str, value: Any, frame: Frame) -> bool:
    if not isinstance(value, list | np.ndarray | pd.Series | pd.Categorical) or len(value) != len(frame):
        return False
    if isinstance(value, pd.Series) and not value.index.equals(frame.index):
        raise LongCARTError(
            f"The formula uses your Series {name!r}, whose index is not that of the data. Add it as a column."
        )
    return np.ndim(value) == 1


class _Sample:
    """The model's columns, on the rows that have them all."""

    def __init__(
        self, frame: Frame, group: str, many: dict[str, int | None], reading: Reading, notes: list[str]
    ) -> None:
        if not len(frame):
            raise LongCARTError("The data has no rows. Check the filter or the file that produced it.")
        self.frame, self.reading, self.notes = frame, reading, notes
        subjects = read_subjects(frame, group, notes)
        columns = {name: read(name, frame.series(name, "The formula's"), notes, many[name]) for name in many}
        lacking = {name: np.isnan(column.values) for name, column in columns.items()} | {
            group: subjects.of_row < 0
        }
        if reading.time is not None and reading.time not in columns:
            columns[reading.time] = read(reading.time, frame.series(reading.time, "time"), notes, 2)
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
        self.dropped = Dropped(len(frame) - len(self.subject), int(unused), missing)
        self.origins = {name: first[present] for name, first in origins.items()}
        self.time = None if reading.time is None else columns[reading.time]
        self.columns = {name: column.take(self.used) for name, column in columns.items()}
        self._check_size(group)
        for column in self.columns.values():
            check_finite(column)

    def finish(self, design: Design, y: Array, matrices: Matrices) -> tuple[Rows, Visits]:
        self._check_response(design.response_label, y)
        self._note_duplicates(y)
        kept = (name for name in self.columns if name in design.inputs or name == self.reading.time)
        columns = {name: self.columns[name].holding(self.columns[name].values.copy()) for name in kept}
        index = self.frame.index[self.used].copy(deep=True)
        rows = Rows(
            design,
            y.copy(),
            matrices,
            self.subject,
            self.subjects.labels,
            index,
            columns,
            self.origins,
            self.dropped,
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

    def _check_response(self, name: str, y: Array) -> None:
        low, high = y.min(), y.max()
        if low == high:
            raise LongCARTError(
                f"The response {name!r} is {low:g} in every row, so there is nothing to model. Check the "
                "column."
            )
        if all(((part == low) | (part == high)).all() for part in (y[:100], y)):
            self.notes.append(
                f"The response {name!r} has only two values ({examples([low, high])}), but the model is "
                "Gaussian. Its p-values and variances may mislead; consider a logistic mixed model."
            )

    def _note_duplicates(self, y: Array) -> None:
        key = scramble(y) + self.subject.astype(np.uint64)
        for column in self.columns.values():
            key = key * np.uint64(3) + (column.values + 0.0).view(np.uint64)
        ordered = np.sort(key)
        repeated = ordered[1:][ordered[1:] == ordered[:-1]]
        if len(repeated):  # Only rows that agree so far need comparing in every column.
            rows = np.flatnonzero(np.isin(key, repeated))
            copies = rows[self.frame.duplicated(np.arange(len(self.frame))[self.used][rows])]
            if len(copies):
                labels = self.subjects.labels
                self.notes.append(
                    f"The data has {count(len(copies), 'row')} that repeat{'s' * (len(copies) == 1)} "
                    f"another in every column (e.g. {labels.name} "
                    f"{examples([labels[self.subject[copies[0]]]])}), and they were kept. If they are not "
                    "true visits, use data.drop_duplicates()."
                )


def scramble(values: Array) -> Array:
    """A 64-bit hash of each float."""
    bits = (values + 0.0).view(np.uint64)
    bits ^= bits >> np.uint64(31)
    bits *= np.uint64(0x9E3779B97F4A7C15)
    bits ^= bits >> np.uint64(29)
    return bits
