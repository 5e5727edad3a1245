"""From a call's formula and data to the arrays that a model is fitted to."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from longcart._common import limits
from longcart._common.arrays import Array
from longcart._common.column import CATEGORY, DURATION, NUMBER, Column
from longcart._common.errors import LongCARTError, count, examples, silence, warn
from longcart.data import binary, doubts
from longcart.data.averages import add_group_mean
from longcart.data.column import check_finite, read
from longcart.data.frame import RESHAPE, Frame
from longcart.data.inputs import as_learnt, columns_of, lacking_rows
from longcart.data.patvars import Visits
from longcart.data.response import Response, ResponseReader, read_response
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
from longcart.formula.names import labels_named
from longcart.formula.syntax import Grouping, Syntax


@dataclass(frozen=True)
class ReadingOptions:
    """The options that say how to read the data."""

    time: str | None = None
    time_unit: str | None = None
    baseline: str = "strict"
    cluster: str | None = None
    weights: str | None = None
    zones: tuple[tuple[str, str], ...] = ()  # Each column of dates that had a time zone, with that zone.


@dataclass(frozen=True)
class Dropped:
    """What missing values cost."""

    rows: int
    subjects: int
    missing: dict[str, int]  # Rows without each column. A row may lack several.


@dataclass(frozen=True)
class SpareRows:
    """The rows of a fit's subjects that were dropped. They still show which visit was a subject's first."""

    subject: Array
    columns: dict[str, Column]


@dataclass(frozen=True)
class Rows:
    """The rows used. Nothing here shares memory with the caller's data."""

    design: Design
    response: Response
    weights: Array | None
    matrices: Matrices
    subject: Array  # (n,) each row's place in `labels`
    labels: pd.Index
    sites: Subjects | None  # The sites' labels, and each subject's place among them.
    index: pd.Index
    used: Array | slice  # Their places in the data.
    columns: dict[str, Column]  # Those of the right-hand side, and time.
    response_columns: dict[str, Column]
    spare: SpareRows
    origins: dict[str, Array]  # For each date or duration, the subjects' first visits.
    dropped: Dropped

    @property
    def places(self) -> Array:
        return np.arange(len(self.y)) if isinstance(self.used, slice) else self.used

    @property
    def y(self) -> Array:
        return self.response.y

    def weights_of(self, rows: Array) -> Array:
        return np.ones(len(rows)) if self.weights is None else self.weights[rows]

    @property
    def observed(self) -> Array:
        """The response on the scale of its mean: for a binomial, the share of events."""
        trials = self.response.trials
        return self.y if trials is None else self.y / np.where(trials > 0, trials, np.nan)


def prepare(
    syntax: Syntax, family: ResponseReader, frame: Frame, reading: ReadingOptions, caller: Mapping[str, Any]
) -> tuple[Rows, Visits]:
    """Drop incomplete rows, learn the design from the rest, and check that a model makes sense."""
    if syntax.response in syntax.predictors:
        raise LongCARTError(
            f"The response {syntax.response!r} is on both sides of the formula. Take it off the right."
        )
    factors = [syntax.response, *syntax.predictors]
    uses = columns_of(factors, frame, caller)
    syntax = replace(syntax, grouping=_decided(syntax.grouping, frame))
    _note_pooled_means(syntax.grouping, [use.mean_of for use in uses.values()])
    in_terms = columns_of([text for text in factors if text not in syntax.offsets], frame, caller)
    predictors = columns_of(syntax.predictors, frame, caller)

    def lacking(columns: Mapping[str, Column]) -> Array:
        return np.logical_or.reduce(
            [lacking_rows(text, columns, caller, text == syntax.response) for text in factors]
        )

    wanted = _Wanted(
        many={name: None if use.as_labels else 2 for name, use in uses.items()},
        labels=labels_named(syntax.response),
        outcomes=[name for name in uses if name not in predictors],
        exposures=[name for name in uses if name not in in_terms and name != reading.time],
        lacking=lacking,
    )
    reader = _Reader(frame, syntax.grouping, wanted, reading)
    inputs = {name: reader.kinds[name] for name in predictors}
    design, response, matrices = learn(syntax, reader.columns, inputs, caller, reader.subject)
    compared = design.factors[design.response].compared()
    named = labels_named(design.response)
    levels = {name: binary.compared_levels(reader.columns[name], named) for name in sorted(compared)}
    design = replace(
        design,
        response_levels={name: labels for name, labels in levels.items() if labels},
        group_means={name: use.mean_of for name, use in uses.items() if use.mean_of},
        lengths=tuple(name for name in wanted.exposures if reader.kinds[name] == DURATION),
    )
    return reader.finish(design, family, response, matrices)


def prepare_again(
    design: Design, family: ResponseReader, frame: Frame, reading: ReadingOptions
) -> tuple[Rows, Visits]:
    """Read another cohort with the transforms, levels and contrasts already learnt."""
    for name, columns_averaged in design.group_means.items():
        add_group_mean(frame, name, columns_averaged)
    outcomes = [name for name in design.reads([design.response]) if name not in design.inputs]
    many: dict[str, int | None] = {name: reading_of_response(design, name) for name in outcomes}
    many |= {name: None if kind == CATEGORY else 0 for name, kind in design.inputs.items()}

    def lacking(columns: Mapping[str, Column]) -> Array:
        return design.lacking([design.response, *design.needs(random=True)], columns, len(frame))

    wanted = _Wanted(many, response_labels(design), outcomes, design.lengths, lacking)
    reader = _Reader(frame, design.grouping, wanted, reading)
    for name in outcomes:
        binary.check_labels(design, reader.columns[name])
    reader.columns = {name: as_learnt(design, column) for name, column in reader.columns.items()}
    columns, n = reader.columns, len(reader.subject)
    response = design.evaluate(design.response, columns, n)
    return reader.finish(design, family, response, design.matrices(columns, n))


def reading_of_response(design: Design, name: str) -> int | None:
    """Give the `many` of `column.read` with which one of the response's columns is read again."""
    if name in design.response_levels:
        return None
    factor = design.factors[design.response]
    with_numbers = not any(isinstance(label, str) for label in labels_named(design.response))
    return 0 if name in factor.compared() and with_numbers else 2


def read_outcome(name: str, series: pd.Series, many: int | None, labels: Collection[Any]) -> Column:
    """Read a column of the response. Signs such as "." are blanks, unless they are among the `labels`."""
    return binary.without_blanks(read(name, series, many, keeps_markers=False), labels)


def response_labels(design: Design) -> list[Any]:
    """List the labels that a fit's response is known to have."""
    compared = [label for labels in design.response_levels.values() for label in labels]
    return [*labels_named(design.response), *design.outcomes, *compared]


@dataclass(frozen=True)
class _Wanted:
    """The columns that a formula reads, and how."""

    many: dict[str, int | None]  # As in `column.read`.
    labels: Collection[Any]  # Those that the response is known to have.
    outcomes: Collection[str]  # Those that only the response reads.
    exposures: Collection[str]  # Those that only an offset reads.
    lacking: Callable[[Mapping[str, Column]], Array]  # The rows in which some factor is missing.


def _decided(grouping: Grouping, frame: Frame) -> Grouping:
    """In (1 | a) + (1 | b), the subject is the column with more values."""
    if grouping.site is None:
        return grouping
    with silence():
        subjects, sites = len(read_subjects(frame, grouping)), len(read_ids(frame, grouping.site, "group"))
    if not grouping.undecided:
        if sites >= subjects:
            _refuse_swapped(grouping, subjects, sites)
        return grouping
    return grouping.swapped() if sites > subjects else replace(grouping, undecided=False)


def _refuse_swapped(grouping: Grouping, subjects: int, sites: int) -> None:
    site, subject = grouping.site, grouping.subject
    raise LongCARTError(
        f"The formula takes {site!r} for sites and {subject!r} for the subjects within them, but there are "
        f"{sites:,} of the first and {subjects:,} of the second. If it is the other way round, note that a "
        f"site can have only a random intercept, as in (1 | {subject}) + (1 | {site}). If both name the "
        "same subjects, keep one of them."
    )


def _note_pooled_means(grouping: Grouping, means: list[tuple[str, ...]]) -> None:
    for measured, *groups in filter(None, means):
        if grouping.within and grouping.subject in groups and grouping.within not in groups:
            warn(
                f"ave({measured}, {', '.join(groups)}) pools everyone who has the same "
                f"{grouping.subject!r}, in any {grouping.within!r}. For each subject's own mean, write "
                f"ave({measured}, {grouping.within}, {grouping.subject})."
            )


def _note_late_starts(column: Column, first: Array, unit: str) -> None:
    if column.kind == DURATION and (late := int((np.abs(first) > 1e-9).sum())):
        warn(
            f"{column.name!r} holds durations that do not start at 0 for {count(late, 'subject')}, and "
            "time_unit counts from each subject's first visit. If they already count from baseline, leave "
            f"out time_unit and use data[{column.name!r}] / pandas.Timedelta(days={DAYS[unit]:g})."
        )


class _Reader:
    """The model's columns, on the rows that have all that it needs."""

    def __init__(self, frame: Frame, grouping: Grouping, wanted: _Wanted, reading: ReadingOptions) -> None:
        if not len(frame):
            raise LongCARTError("The data has no rows. Check the filter or the file that produced it.")
        self.frame, self.reading, self.wanted = frame, reading, wanted
        subjects = read_subjects(frame, grouping)
        doubts.note_movers(grouping, frame, subjects)
        columns = {name: self._read(name) for name in wanted.many}
        if reading.time is not None and reading.time not in columns:
            columns[reading.time] = read(reading.time, frame.series(reading.time, "time"), 2)
        self.kinds = {name: column.kind for name, column in columns.items()}
        origins = self._to_elapsed(columns, subjects)

        blank = {name: np.isnan(columns[name].values) for name in wanted.many}
        blank[grouping.subject] = subjects.of_row < 0
        lacking = blank[grouping.subject]
        if any(mask.any() for mask in blank.values()):
            lacking = lacking | wanted.lacking(columns)
        missing = {name: int(np.count_nonzero(mask & lacking)) for name, mask in blank.items()}
        self.used: Array | slice = np.flatnonzero(~lacking) if lacking.any() else slice(None)
        present = np.bincount(subjects.of_row[self.used], minlength=len(subjects)) > 0
        self.subjects = subjects if present.all() else subjects.keep(present)
        self.subject = self.subjects.of_row[self.used]
        left_out = subjects.of_row[lacking & (self.subjects.of_row < 0)]
        self.dropped = Dropped(
            rows=len(frame) - len(self.subject),
            subjects=len(np.unique(left_out[left_out >= 0])),
            missing={name: n for name, n in missing.items() if n},
        )
        spare = np.flatnonzero(lacking & (self.subjects.of_row >= 0))
        self.spare = SpareRows(
            self.subjects.of_row[spare], {name: column.take(spare) for name, column in columns.items()}
        )
        self.origins = {name: first[present] for name, first in origins.items()}
        self.time = None if reading.time is None else columns[reading.time]
        self.columns = {name: column.take(self.used) for name, column in columns.items()}
        self._check_size(grouping)
        self._check_values()

    def _read(self, name: str) -> Column:
        series = self.frame.series(name, "The formula's")
        if name in self.wanted.outcomes:
            return read_outcome(name, series, self.wanted.many[name], self.wanted.labels)
        return read(name, series, self.wanted.many[name])

    def _check_values(self) -> None:
        for name, column in self.columns.items():
            check_finite(column)
            if self.wanted.many.get(name) is not None and name != self.reading.time:
                doubts.note_missing_codes(column)
            if column.kind == CATEGORY and name not in self.wanted.outcomes:
                stray = doubts.stray_label(column, self.subject, self.frame.index[self.used])
                if stray:
                    warn(f"Column {stray} It was kept as a level of its own. If it is mistyped, correct it.")

    def finish(
        self, design: Design, family: ResponseReader, value: Value, matrices: Matrices
    ) -> tuple[Rows, Visits]:
        outcomes = design.reads([design.response])
        response = read_response(design, value, family, blanks=self.dropped.missing.get(outcomes[0], 0))
        names = design.terms + design.shared_terms + design.random_terms
        for name, column in zip(names, (*matrices.x, *matrices.z), strict=True):
            limits.check_magnitude(f"The term {name!r}", max(column.max(), -column.min()))
        doubts.note_duplicates(self.frame, self.subjects, self.used, list(self.columns.values()))
        kept = (name for name in self.columns if name in design.inputs or name == self.reading.time)
        site = self.reading.cluster or design.grouping.site
        rows = Rows(
            design=replace(design, outcomes=response.outcomes),
            response=response,
            weights=None
            if self.reading.weights is None
            else read_weights(self.frame, self.reading.weights, self.used),
            matrices=matrices,
            subject=self.subject,
            labels=self.subjects.labels,
            sites=None if site is None else read_sites(self.frame, site, self.subjects),
            used=self.used,
            index=self.frame.index[self.used].copy(deep=True),
            columns={name: self._copy(name) for name in kept},
            response_columns={name: self._copy(name, response.y) for name in outcomes},
            spare=self.spare,
            origins=self.origins,
            dropped=self.dropped,
        )
        return rows, Visits(self.subjects, self.time, self.reading.baseline, self.frame.index)

    def _copy(self, name: str, like: Array | None = None) -> Column:
        """A column that shares no memory with the caller's. It may share that of an equal array."""
        column = self.columns[name]
        is_same = like is not None and np.array_equal(like, column.values)
        return column.holding(like if like is not None and is_same else column.values.copy())

    def _to_elapsed(self, columns: dict[str, Column], subjects: Subjects) -> dict[str, Array]:
        """Turn dates and durations into time since the first visit, in place, and give those visits.

        A duration that is an exposure is a length of time, and so only changes its unit.
        """
        unit, origins = self.reading.time_unit, {}
        temporal = [column for column in columns.values() if is_temporal(column)]
        if unit is None:
            for column in temporal:
                if column.name in self.wanted.many:
                    raise self._needs_unit(column)
            return {}
        if not temporal:
            raise LongCARTError(
                f"time_unit={unit!r} converts dates and durations, but neither time= nor the formula names "
                "one. If time is already a number, leave it out. If it is text, convert the column with "
                "pandas.to_datetime() or pandas.to_timedelta()."
            )
        for column in temporal:
            name = column.name
            if column.kind == DURATION and name in self.wanted.exposures:
                columns[name] = Column(name, NUMBER, column.values / DAYS[unit])
                continue
            origins[name] = subjects.lowest(column.values)
            _note_late_starts(column, origins[name], unit)
            columns[name] = since_first_visit(column, subjects, origins[name], unit)
            if 0 < np.nanmax(columns[name].values, initial=0.0) * DAYS[unit] < 1e-3 / 86_400:
                raise LongCARTError(
                    f"All of a subject's values of {name!r} lie within a millisecond, as when plain numbers "
                    "are converted with no unit. Leave them as numbers, and leave out time_unit."
                )
            if not (columns[name].values > 0).any() and len(subjects) < len(self.frame):
                raise LongCARTError(
                    f"Column {name!r} is the same at all of a subject's visits, so time since the first "
                    "would always be 0. Convert it to a number yourself, or use it in patvars."
                )
        return origins

    def _needs_unit(self, column: Column) -> LongCARTError:
        shown = examples(map(column.show, column.values[~np.isnan(column.values)]), 1)
        problem = (
            f"Column {column.name!r} holds {column.kind}s (e.g. {shown}), and the formula needs numbers."
        )
        as_number = f"data[{column.name!r}] / pandas.Timedelta(days=1)"
        if column.kind == DURATION and column.name in self.wanted.exposures:
            return LongCARTError(f"{problem} For the exposure in days, use {as_number}.")
        remedy = (
            f"Pass time_unit= one of {examples(DAYS, 4)} to use the time since each subject's first visit."
        )
        if column.kind == DURATION:
            remedy += f" If it is not the time of the visit, use {as_number} instead."
        return LongCARTError(f"{problem} {remedy}")

    def _check_size(self, grouping: Grouping) -> None:
        group = grouping.subject
        n_subjects, n_rows = len(self.subjects), len(self.subject)
        blanks = ", ".join(f"{name!r} in {count(n, 'row')}" for name, n in self.dropped.missing.items())
        left = f" once rows with missing values are dropped ({blanks})" if blanks else ""
        if n_subjects < 2:
            raise LongCARTError(
                f"The data has {count(n_subjects, 'subject')}{left}, and a mixed model needs at least 2. "
                f"Check group={group!r} and the missing values."
            )
        if n_rows > n_subjects:
            return
        problem = f"Each value of {group!r} has a single row{left}."
        not_taken = (
            "longcart grows no trees for people who were each measured once, as they have no trajectories."
        )
        site = self.reading.cluster or grouping.site or grouping.within
        if site:
            raise LongCARTError(
                f"{problem} {not_taken} For one mixed model of people within sites, use lmm() or glmm() with "
                f"(1 | {site}) as the only random term, and no cluster."
            )
        raise LongCARTError(
            f"{problem} {not_taken} If the visits are in columns, the data is wide. {RESHAPE}"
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
