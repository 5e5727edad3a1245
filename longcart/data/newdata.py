"""Reading new rows with what a fit has learnt."""

from dataclasses import replace

import numpy as np
import pandas as pd

from longcart._common.arrays import Array
from longcart._common.column import CATEGORY, DATE, DURATION, NUMBER, Column
from longcart._common.errors import LongCARTError, count, silence, warn
from longcart._common.kinds import CONTINUOUS, MISSING, NOMINAL
from longcart.data import binary
from longcart.data.averages import add_group_mean
from longcart.data.column import AS_LABELS, AS_NUMBERS, TWO_CODES, check_finite, read, unwidened
from longcart.data.dataset import (
    ReadingOptions,
    Rows,
)
from longcart.data.doubts import note_missing_codes
from longcart.data.frame import Frame
from longcart.data.inputs import as_learnt
from longcart.data.patvars import Patvars, Variable, Visits, baseline_values, encode
from longcart.data.subjects import DAYS, Subjects, is_temporal, match_subjects, read_subjects
from longcart.data.wanted import read_outcome_again
from longcart.data.weights import read_weights
from longcart.formula.design import Design, Matrices
from longcart.formula.factor import from_column


class NewData:
    """Rows to predict for. `known` are the rows of the fit, if it still has them.

    `origin` is the date of every subject's first visit, or the name of the column that holds it.
    """

    def __init__(
        self,
        frame: Frame,
        design: Design,
        reading: ReadingOptions,
        known: Rows | None = None,
        origin: object = None,
    ) -> None:
        self.frame = frame
        self.design = design
        self.reading = reading
        self.known = known
        self.origin = origin
        frame.zones = dict(reading.zones) | frame.zones
        has_ids = all(name in frame for name in design.grouping.id_columns)
        self.subjects = read_subjects(frame, design.grouping) if has_ids else None
        self._starts: dict[str, Array] = {}  # The first visits, by subject, that another table showed.

    def start_clocks_with(self, earlier: "NewData", places: Array) -> None:
        """Count dates from the first of the same subjects' earlier visits.

        `places` gives each of the earlier table's subjects their place here, or −1.
        """
        if self.origin is not None or not self.subjects or not earlier.subjects:
            return
        for name, kind in self.design.inputs.items():
            if kind not in (DATE, DURATION) or name in self.design.lengths:
                continue
            column = _read_as(earlier.frame, name, kind, "The formula's")
            if column.kind != kind:  # It already holds the time since the first visit.
                continue
            first = earlier.subjects.lowest(column.values)
            n_late = np.count_nonzero(np.abs(first[earlier._places(earlier.subjects) < 0]) > 1e-9)
            if kind == DURATION and n_late:
                warn(
                    f"In history, {name!r} holds durations that do not start at 0 for "
                    f"{count(int(n_late), 'new subject')}, and the earliest was taken as time 0. If they "
                    "already count from the first visit, pass origin=pandas.Timedelta(0)."
                )
            earlier._starts[name] = first
            starts = np.full(len(self.subjects) + 1, np.nan)  # Those who are not here land in the extra slot.
            starts[places] = first
            self._starts[name] = starts[:-1]

    def known_subjects(self) -> Array:
        """Each row's place among the subjects of the fit, or −1."""
        subjects = self.require_subjects("to find each subject's random effects")
        return np.append(self._places(subjects), -1)[subjects.of_row]

    def split_values(self, variable: Variable) -> Array:
        """Give a partitioning variable by row, as a split sees it. Blanks take their subject's value."""
        column = self._read_patvar(variable)
        if self.subjects is not None and len(self.frame):
            visits = Visits(self.subjects, self._time_for_baseline(), self.reading.baseline, self.frame.index)
            remedy = f"to predict for each row on its own, leave out the column {self.design.group!r}."
            values = self.subjects.spread(baseline_values(column, visits, remedy))
            column = column.holding(np.where(self.subjects.of_row < 0, column.values, values))
        if variable.kind == CONTINUOUS:
            note_missing_codes(column)
        return split_scale(variable, column)

    def baseline_of(self, variable: Variable, owner: Array, n_owners: int) -> Array:
        """Give a partitioning variable for each of the subjects who own these rows, with −1 for nobody's."""
        if variable.name not in self.frame:
            return np.full(n_owners, np.nan)
        column = self._read_patvar(variable)
        owners = Subjects(pd.RangeIndex(n_owners), owner)
        visits = Visits(owners, self._time_for_baseline(), self.reading.baseline, self.frame.index)
        return split_scale(variable, column.holding(baseline_values(column, visits)))

    def extremes_of(self, variable: Variable, owner: Array, n_owners: int) -> Array:
        """Give the lowest and the highest value of each of those subjects, as a split sees them: (2, n)."""
        if variable.name not in self.frame:
            return np.full((2, n_owners), np.nan)
        values = split_scale(variable, self._read_patvar(variable))
        owners = Subjects(pd.RangeIndex(n_owners), owner)
        return np.array([owners.lowest(values), owners.highest(values)])

    def _read_patvar(self, variable: Variable) -> Column:
        """Read a partitioning variable. For the date of the visits, `origin` is the value at baseline."""
        column = read_like(self.frame, variable)
        is_clock = is_temporal(column) and variable.name == self.reading.time
        if is_clock and self.origin is not None:
            return column.holding(np.resize(self._given_origin(column), len(self.frame)))
        return column

    def _time_for_baseline(self) -> Column | None:
        """Read the time of the visits, if baseline values are the earliest ones and the table has it."""
        time = self.reading.time
        if self.reading.baseline != "first" or time is None or time not in self.frame:
            return None
        with silence():
            return read(time, self.frame.series(time, "time"), TWO_CODES)

    def columns(self, factors: list[str]) -> tuple[Array, dict[str, Column]]:
        """Give a mask of the rows that have all that these factors read, and the columns on those rows."""
        columns = {name: self.column(name) for name in self.design.reads(factors)}
        for name, column in columns.items():
            check_finite(column)
            if name != self.reading.time:
                note_missing_codes(column)
        complete = ~self.design.lacking(factors, columns, len(self.frame))
        return complete, {name: column.take(complete) for name, column in columns.items()}

    def matrices(self, random: bool) -> tuple[Array, Matrices | None]:
        """Give a mask of the rows that have every model variable, and the design on those if there are
        any."""
        complete, columns = self.columns(self.design.needs(random))
        n = int(complete.sum())
        if not n:
            return complete, None
        return complete, self.design.matrices(columns, n, random)

    def weights(self, rows: Array) -> Array:
        """Read the weights of some rows, which are 1 if the model has none."""
        name = self.reading.weights
        return np.ones(len(rows)) if name is None else read_weights(self.frame, name, rows)

    def trials(self, rows: Array) -> Array:
        """Give the number of trials in some rows, for a response such as cbind(k, n - k).

        The successes of a visit to come are not known, and are not needed if the total is the same without
        them.
        """
        design = self.design
        if design.outcomes:
            raise LongCARTError(
                'A new binary outcome is 0 or 1, so it has no useful interval. Use kind="confidence" for its '
                "probability."
            )
        factor = design.factors[design.response]
        given = {name: self.column(name).take(rows) for name in factor.columns() if name in self.frame}

        def total_with(stand_in: float) -> Array:
            """Add the successes and failures, with a stand-in for every value that is not given."""
            columns = {name: np.full(len(rows), stand_in) for name in factor.columns()}
            columns |= {name: np.nan_to_num(column.values, nan=stand_in) for name, column in given.items()}
            return np.asarray(factor.evaluate(columns, len(rows))).sum(axis=1)

        total = total_with(0.0)
        if not np.allclose(total, total_with(1.0)) or not (np.round(total) >= 1).all():
            raise LongCARTError(
                "A prediction interval needs the number of trials, which is the sum of the two parts of "
                f"{design.response_label}. Give {self.frame.argument} values of "
                f"{' and '.join(map(repr, factor.columns()))} for which that sum is right, as with no "
                "successes and all the trials in the other column."
            )
        return np.round(total)

    def column(self, name: str) -> Column:
        """Read one of the formula's columns as the fit read it."""
        design = self.design
        if name in design.group_means and name not in self.frame:
            self._add_group_mean(name)
        if name not in design.inputs:  # It is the response's.
            column = read_outcome_again(design, name, self.frame.series(name, "The response's"))
            binary.check_labels(design, column)
            return column
        kind = design.inputs[name]
        column = _read_as(self.frame, name, kind, "The formula's")
        if not is_temporal(column):  # A number in place of a date is the time since the first visit.
            return as_learnt(design, column)
        if column.kind != kind or self.reading.time_unit is None:
            raise _changed_kind(column, kind)
        if name in self.frame.zones and name not in dict(self.reading.zones):
            warn(
                f"{name!r} has a time zone, but the fit knows none for it, so its dates were read by their "
                "own clock. If the fit's were on another, use .dt.tz_convert(...).dt.tz_localize(None) "
                "first."
            )
        start = 0.0 if name in design.lengths else self._first_visits(column)
        return Column(name, NUMBER, (column.values - start) / DAYS[self.reading.time_unit])

    def _add_group_mean(self, name: str) -> None:
        """Add a mean within groups. A subject of the fit keeps theirs, and any other has that of these
        rows."""
        means = self._means_from_fit(name)
        if np.isnan(means).any():
            add_group_mean(self.frame, name, self.design.group_means[name])
            means = np.where(np.isnan(means), self.frame.extra[name], means)
            warn(
                f"{name} was worked out from the rows of {self.frame.argument} alone, where the fit had none "
                f"for them. If those are not all the rows that it is to average, add a column named {name!r}."
            )
        self.frame.extra[name] = pd.Series(means)

    def _means_from_fit(self, name: str) -> Array:
        """Give each row the mean within groups that its subject had in the fit, or NaN."""
        groups = set(self.design.group_means[name][1:])
        is_by_subject = self.design.group in groups and groups <= set(self.design.grouping.id_columns)
        if self.known is None or self.subjects is None or not is_by_subject:
            return np.full(len(self.frame), np.nan)
        values = (self.known.columns | self.known.response_columns)[name].values
        by_subject = Subjects(self.known.labels, self.known.subject).lowest(values)  # All are equal.
        return np.append(by_subject, np.nan)[self.known_subjects()]

    def require_subjects(self, purpose: str) -> Subjects:
        """Give the subjects, or say that the ids are needed. `purpose` ends that sentence."""
        if self.subjects is None:
            names = self.design.grouping.id_columns
            raise LongCARTError(
                f"{self.frame.argument} needs the column {' and '.join(map(repr, names))} {purpose}."
            )
        return self.subjects

    def _first_visits(self, column: Column) -> Array:
        """Give each row its subject's first visit.

        That is the `origin`, or else the fit's, or else an earlier table's, or else the earliest here.
        """
        if self.origin is not None:
            return self._given_origin(column)
        subjects = self.require_subjects(
            f"to count {column.name!r} from each subject's first visit, unless you pass that as origin="
        )
        places = self._places(subjects)
        shown = self._starts.get(column.name, np.full(len(subjects), np.nan))
        first = np.where(np.isnan(shown), subjects.lowest(column.values), shown)
        if self.known is not None:
            first = np.where(places < 0, first, self.known.origins[column.name][places])
        doubtful = (places < 0) & np.isnan(shown) & ~np.isnan(first)
        if column.kind == DURATION:  # A duration of 0 is evidently a first visit.
            doubtful &= first != 0
        if doubtful.any():
            warn(
                f"For {count(int(doubtful.sum()), 'subject')} with no known first visit, the earliest "
                f"{column.name!r} given was taken as time 0. Pass origin= the first visit or the column that "
                f"holds it, or give {column.name!r} as a number of {self.reading.time_unit} since then."
            )
        return subjects.spread(first)

    def _given_origin(self, column: Column) -> Array:
        """Read `origin` on the clock of a column: one value for all the rows, or one for each."""
        origin = self.origin
        kind = column.kind
        try:
            if isinstance(origin, str) and origin in self.frame:
                series = self.frame.series(origin, "origin")
            else:
                series = pd.Series([pd.Timestamp(origin) if isinstance(origin, str) else origin])
            first = read("origin", self.frame.on_clock_of(column.name, series), AS_LABELS)
        except (ValueError, TypeError):
            first = None
        if first is None or first.kind != kind:
            raise LongCARTError(
                f"origin must be a {kind}, or the name of a column of them, not {origin!r}. Such a column "
                f"must be in {self.frame.argument} too."
            )
        return first.values

    def _places(self, subjects: Subjects) -> Array:
        """Give each subject's place among those of the fit, or −1. The id 7 and the text "7" match."""
        if self.known is None:
            return np.full(len(subjects), -1)
        places = self.known.labels.get_indexer(subjects.labels)
        may_be_text = "O" in (subjects.labels.dtype.kind, self.known.labels.dtype.kind)
        if may_be_text and (places < 0).any():
            others, known = subjects.labels[places < 0].tolist(), self.known.labels.tolist()
            places[places < 0] = match_subjects(others, known, self.design.grouping)
        return places


def read_patvars_again(
    variables: tuple[Variable, ...], needed: list[int], frame: Frame, visits: Visits
) -> Patvars:
    """Read a fit's partitioning variables in another cohort, which may lack those that are not `needed`."""
    found, scales = [], []
    codes = np.full((len(variables), len(visits.subjects)), MISSING, dtype=np.int32)
    for k, variable in enumerate(variables):
        scale = np.empty(0)
        if k in needed or variable.name in frame:
            column = read_like(frame, variable)
            remedy = "give each subject their value at baseline in every row."  # A refit takes no options.
            column = column.holding(baseline_values(column, visits, remedy))
            if variable.kind == CONTINUOUS:
                note_missing_codes(column)
            if variable.kind == NOMINAL:
                variable = _with_new_levels(variable, column)
            scale, codes[k] = encode(split_scale(variable, column))
        found.append(variable)
        scales.append(scale)
    return Patvars(tuple(found), codes, tuple(scales))


def _with_new_levels(variable: Variable, column: Column) -> Variable:
    new = np.unique(column.values[column.places(variable.levels) < 0])
    return replace(variable, levels=(*variable.levels, *map(column.show, new)))


def read_like(frame: Frame, variable: Variable) -> Column:
    """Read a partitioning variable as it was read for the fit."""
    column = _read_as(frame, variable.name, variable.source, "patvar", as_typed=True)
    if variable.kind == CONTINUOUS and column.kind != variable.source and not np.isnan(column.values).all():
        raise _changed_kind(column, variable.source)
    return unwidened(column) if variable.unwidens else column


def split_scale(variable: Variable, column: Column) -> Array:
    """The numbers that a split compares: NaN where missing, −inf for a level that the fit never saw."""
    if variable.kind == CONTINUOUS:
        check_finite(column)
        return column.values
    places = column.places(variable.levels)
    return np.where(places < 0, -np.inf, places)


def _read_as(frame: Frame, name: str, kind: str, role: str, as_typed: bool = False) -> Column:
    """Read a column that was of this `kind` in the fit. Booleans may stand for the numbers 0 and 1."""
    column = read(name, frame.series(name, role), AS_LABELS if kind == CATEGORY else AS_NUMBERS, as_typed)
    if kind == NUMBER and column.boolean:
        return Column(name, NUMBER, np.asarray(from_column(column), dtype=float))
    return column


def _changed_kind(column: Column, kind: str) -> LongCARTError:
    now = "categories" if column.kind == CATEGORY else f"{column.kind}s"
    return LongCARTError(
        f"Column {column.name!r} holds {now}, but the model was fitted with {kind}s in it. Convert it."
    )
