"""From a call's formula and data to the arrays that a model is fitted to."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from longcart._common import limits
from longcart._common.arrays import Array
from longcart._common.column import CATEGORY, DURATION, Column
from longcart._common.errors import LongCARTError, warn
from longcart.data import binary, doubts, schedule
from longcart.data.averages import add_group_mean, note_pooled_means
from longcart.data.column import AS_LABELS, TWO_CODES, check_finite, read
from longcart.data.complete import check_enough, complete_rows
from longcart.data.elapsed import at_first_visit, to_elapsed
from longcart.data.frame import Frame
from longcart.data.inputs import as_learnt, columns_of
from longcart.data.patvars import Visits
from longcart.data.response import Response, ResponseReader, read_response
from longcart.data.subjects import Subjects, read_sites, read_subjects, settled
from longcart.data.wanted import Wanted, by_design, by_formula
from longcart.data.weights import read_weights
from longcart.formula.building import learn
from longcart.formula.design import Design, Matrices, Undefined
from longcart.formula.factor import Value
from longcart.formula.names import Caller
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
    used: Array | slice  # (n,) the rows' places in the data, or a slice if they are all of it
    columns: dict[str, Column]  # The columns of the right-hand side, and time.
    response_columns: dict[str, Column]
    spare: SpareRows
    origins: dict[str, Array]  # For each date or duration, the subjects' first visits.
    dropped: Dropped

    @property
    def places(self) -> Array:
        """The rows' places in the data, always as an array."""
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
    syntax: Syntax, family: ResponseReader, frame: Frame, reading: ReadingOptions, caller: Caller
) -> tuple[Rows, Visits]:
    """Drop incomplete rows, learn the design from the rest, and check that a model makes sense."""
    if syntax.response in syntax.predictors:
        raise LongCARTError(
            f"The response {syntax.response!r} is on both sides of the formula. Take it off the right."
        )
    uses = columns_of([syntax.response, *syntax.predictors], frame, caller)
    group_means = {name: use.mean_of for name, use in uses.items() if use.mean_of}
    syntax = replace(syntax, grouping=settled(syntax.grouping, frame))
    note_pooled_means(frame, syntax.grouping, group_means.values())

    wanted = by_formula(syntax, uses, frame, reading.time, caller)
    reader = _Reader(frame, syntax.grouping, wanted, reading)
    inputs = {name: reader.kinds[name] for name in columns_of(syntax.predictors, frame, caller)}
    try:
        design, response, matrices = learn(syntax, reader.columns, inputs, caller, reader.complete.subject)
    except Undefined as error:
        raise at_first_visit(error, reader.origins, reading.time_unit) from None
    design = replace(
        design,
        response_levels=binary.response_levels(design, reader.columns),
        group_means=group_means,
        lengths=tuple(name for name in wanted.exposures if reader.kinds[name] == DURATION),
    )
    if syntax.covariance is not None:
        design = schedule.with_term(design, syntax.covariance, reader.columns)
        matrices = replace(matrices, positions=schedule.positions(design, reader.columns))
    return reader.rows(design, family, response, matrices), reader.visits()


def prepare_again(
    design: Design, family: ResponseReader, frame: Frame, reading: ReadingOptions
) -> tuple[Rows, Visits]:
    """Read another cohort with the transforms, levels and contrasts already learnt."""
    for name, columns_averaged in design.group_means.items():
        add_group_mean(frame, name, columns_averaged)
    wanted = by_design(design, len(frame))
    reader = _Reader(frame, design.grouping, wanted, reading)
    for name in wanted.outcomes:
        binary.check_labels(design, reader.columns[name])
    reader.columns = {name: as_learnt(design, column) for name, column in reader.columns.items()}
    n = len(reader.complete.subject)
    response = design.evaluate(design.response, reader.columns, n)
    matrices = design.matrices(reader.columns, n)
    return reader.rows(design, family, response, matrices), reader.visits()


class _Reader:
    """Reads a model's columns, keeps the rows that have all that it needs, and makes them into Rows."""

    def __init__(self, frame: Frame, grouping: Grouping, wanted: Wanted, reading: ReadingOptions) -> None:
        if not len(frame):
            raise LongCARTError("The data has no rows. Check the filter or the file that produced it.")
        self.frame = frame
        self.reading = reading
        subjects = read_subjects(frame, grouping)
        doubts.note_movers(grouping, frame, subjects)

        as_read = {name: wanted.read(frame, name) for name in wanted.many}
        if reading.time is not None and reading.time not in as_read:
            series = frame.series(reading.time, "time")
            # It only orders the visits, so an ordered categorical may have any number of them.
            is_ordered = isinstance(series.dtype, pd.CategoricalDtype) and series.dtype.ordered
            as_read[reading.time] = read(reading.time, series, AS_LABELS if is_ordered else TWO_CODES)
        self.kinds = {name: column.kind for name, column in as_read.items()}  # Before dates become numbers.
        columns, origins = to_elapsed(as_read, subjects, wanted, reading.time_unit)
        self.time = None if reading.time is None else columns[reading.time]  # On all the table's rows.

        self.complete = complete = complete_rows(columns, subjects, grouping.subject, wanted)
        check_enough(complete, grouping, reading.cluster)
        self.columns = {name: column.take(complete.used) for name, column in columns.items()}
        self.origins = {name: first[complete.is_kept] for name, first in origins.items()}
        self.spare = SpareRows(
            subject=complete.subjects.of_row[complete.spare],
            columns={name: column.take(complete.spare) for name, column in columns.items()},
        )
        self._check_values(wanted)

    def _check_values(self, wanted: Wanted) -> None:
        for name, column in self.columns.items():
            check_finite(column)
            if name != self.reading.time and wanted.many[name] is not AS_LABELS:
                doubts.note_missing_codes(column)
            if column.kind == CATEGORY and name not in wanted.outcomes:
                index = self.frame.index[self.complete.used]
                stray = doubts.stray_label(column, self.complete.subject, index)
                if stray:
                    warn(f"Column {stray} It was kept as a level of its own. If it is mistyped, correct it.")

    def rows(self, design: Design, family: ResponseReader, value: Value, matrices: Matrices) -> Rows:
        """Have the family read the response's `value`, and add the weights and the sites."""
        frame, reading, complete = self.frame, self.reading, self.complete
        outcomes = design.reads([design.response])
        response = read_response(design, value, family, blanks=complete.missing.get(outcomes[0], 0))
        _check_magnitudes(design, matrices)
        if matrices.positions is not None:
            schedule.check_rows(
                design, self.columns, matrices.positions, complete.subject, complete.subjects.labels
            )
        doubts.note_duplicates(frame, complete.subjects, complete.used, list(self.columns.values()))
        weights = None if reading.weights is None else read_weights(frame, reading.weights, complete.used)
        site = reading.cluster or design.grouping.site
        kept = [name for name in self.columns if name in design.inputs or name == reading.time]
        return Rows(
            design=replace(design, outcomes=response.outcomes),
            response=response,
            weights=weights,
            matrices=matrices,
            subject=complete.subject,
            labels=complete.subjects.labels,
            sites=None if site is None else read_sites(frame, site, complete.subjects),
            used=complete.used,
            index=frame.index[complete.used].copy(deep=True),
            columns={name: _detached(self.columns[name]) for name in kept},
            response_columns={name: _detached(self.columns[name], response.y) for name in outcomes},
            spare=self.spare,
            origins=self.origins,
            dropped=Dropped(len(frame) - len(complete.subject), complete.n_subjects_lost, complete.missing),
        )

    def visits(self) -> Visits:
        return Visits(self.complete.subjects, self.time, self.reading.baseline, self.frame.index)


def _check_magnitudes(design: Design, matrices: Matrices) -> None:
    names = design.terms + design.shared_terms + design.random_terms
    for name, column in zip(names, (*matrices.x, *matrices.z), strict=True):
        limits.check_magnitude(f"The term {name!r}", max(column.max(), -column.min()))


def _detached(column: Column, held: Array | None = None) -> Column:
    """Give a column that shares no memory with the caller's: a copy, unless an equal array is `held`."""
    if held is not None and np.array_equal(held, column.values):
        return column.holding(held)
    return column.holding(column.values.copy())
