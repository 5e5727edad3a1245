"""Which subject each row belongs to, and time since a subject's first visit."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from longcart._common.arrays import Array
from longcart._common.column import CATEGORY, DATE, DURATION, NUMBER, Column
from longcart._common.errors import LongCARTError, count, examples, warn
from longcart.data import text
from longcart.data.column import XPORT_ZERO, factorize
from longcart.data.frame import Frame
from longcart.formula.syntax import Grouping

DAYS = {"days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}
SUMMARY_ROWS = {"total", "totals", "grand total", "sum", "mean", "average"}


@dataclass(frozen=True)
class Subjects:
    """The subjects' labels, and each row's place among them: −1 for a row with no id."""

    labels: pd.Index
    of_row: Array

    def __len__(self) -> int:
        return len(self.labels)

    def lowest(self, values: Array) -> Array:
        """Each subject's smallest value, or NaN."""
        out = np.full(len(self) + 1, np.nan)  # Rows with no id land in the extra slot.
        np.fmin.at(out, self.of_row, values)
        return out[:-1]

    def spread(self, by_subject: Array) -> Array:
        """Subjects' values by row, NaN where there is no id."""
        return np.append(by_subject, np.nan)[self.of_row]

    def keep(self, chosen: Array) -> "Subjects":
        """Only the subjects in a mask: the others' rows lose their id."""
        place = np.append(np.where(chosen, np.cumsum(chosen) - 1, -1), -1)
        return Subjects(self.labels[chosen], place[self.of_row])


def read_subjects(frame: Frame, grouping: Grouping) -> Subjects:
    """Ids that are unique only within a site get labels such as "north:12", as in lme4."""
    subjects = read_ids(frame, grouping.subject, "group")
    if grouping.within is None:
        return subjects
    sites = read_ids(frame, grouping.within, "The formula's")
    known = subjects.of_row >= 0
    _require_site(grouping.within, subjects, subjects.of_row[known & (sites.of_row < 0)])
    pairs, places = np.unique((sites.of_row * len(subjects) + subjects.of_row)[known], return_inverse=True)
    of_row = np.full(len(frame), -1)
    of_row[known] = places
    names = zip(sites.labels[pairs // len(subjects)], subjects.labels[pairs % len(subjects)], strict=True)
    labels = pd.Index(
        [f"{site}:{label}" for site, label in names], name=f"{grouping.within}:{grouping.subject}"
    )
    return Subjects(labels, of_row)


def read_sites(frame: Frame, name: str, subjects: Subjects) -> Subjects:
    """The sites' labels, and in place of each row's subject, each subject's site."""
    sites = read_ids(frame, name, "cluster")
    codes = np.where(sites.of_row < 0, np.nan, sites.of_row)
    low, high = subjects.lowest(codes), -subjects.lowest(-codes)
    _require_site(name, subjects, np.flatnonzero(np.isnan(low)))
    if len(moved := np.flatnonzero(low < high)):
        k, group = moved[0], subjects.labels.name
        raise LongCARTError(
            f"{name!r} changes within {count(len(moved), 'subject')} (e.g. {group} "
            f"{examples([subjects.labels[k]])}: {examples(sites.labels[[int(low[k]), int(high[k])]])}), but "
            f"longcart takes no crossed effects. If ids start again in each site, write {name}:{group} for "
            f"{group} in every random term, as in (1 | {name}:{group}). If subjects moved, give each its "
            "first site."
        )
    present, places = np.unique(low.astype(np.intp), return_inverse=True)
    return Subjects(sites.labels[present], places)


def _require_site(name: str, subjects: Subjects, lacking: Array) -> None:
    if len(lacking):
        raise LongCARTError(
            f"The site {name!r} is missing for {count(len(np.unique(lacking)), 'subject')} (e.g. "
            f"{subjects.labels.name} {examples([subjects.labels[lacking[0]]])}). Fill it in, or drop "
            "those rows."
        )


def read_ids(frame: Frame, group: str, role: str) -> Subjects:
    series = frame.series(group, role)
    if series.dtype == float:
        series = series.replace(XPORT_ZERO, 0.0)
    if isinstance(series.dtype, np.dtype) and series.dtype.kind == "i" and len(series):
        ids = series.to_numpy()
        if (ids[1:] >= ids[:-1]).all():  # The usual case needs no hashing.
            new = np.concatenate([[True], ids[1:] != ids[:-1]])
            return Subjects(pd.Index(ids[new], name=group), np.cumsum(new) - 1)
    codes, labels = factorize(group, series)
    if labels.dtype.kind == "f" and (np.abs(labels) < 2**53).all() and (labels == np.floor(labels)).all():
        labels = labels.astype(np.int64)  # Blanks turn a column of whole numbers into floats.
    subjects = Subjects(labels.rename(group), codes)
    if labels.dtype.kind == "O":
        values = labels.tolist()
        text.note_near_duplicates(group, values)
        words = {value for value in values if isinstance(value, str)}
        twins = [value for value in values if isinstance(value, int | float) and f"{value:.15g}" in words]
        if twins:
            raise LongCARTError(
                f"{role} {group!r} holds some ids both as numbers and as text (e.g. {twins[0]!r} and "
                f"'{twins[0]:.15g}'). If they are the same subjects, convert the column with "
                ".astype('string').str.removesuffix('.0')."
            )
        if markers := sorted(words & {".", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "<NA>"}):
            raise LongCARTError(
                f"{role} {group!r} has the id {examples(markers)}, which would join unrelated rows into one "
                "subject. If it means missing, replace it with None; if not, give that subject another id."
            )
        if totals := [word for word in sorted(words) if text.folded(word) in SUMMARY_ROWS]:
            warn(
                f"{role} {group!r} has the id {examples(totals)}, which was kept as a subject. If it is a "
                "spreadsheet's summary row, drop it."
            )
    return subjects


def since_first_visit(column: Column, subjects: Subjects, first: Array, unit: str) -> Column:
    """A date or duration as a number of `unit`s since each subject's `first` value."""
    return Column(column.name, NUMBER, (column.values - subjects.spread(first)) / DAYS[unit])


def is_temporal(column: Column) -> bool:
    return column.kind in (DATE, DURATION)


def chronological(column: Column) -> Column | None:
    """A time column whose values rise with time, or None if its labels have no evident order."""
    if column.kind != CATEGORY or column.ordered or column.boolean:
        return column
    order = text.natural_order(column.levels)
    if order is None:
        return None
    levels = tuple(column.levels[k] for k in order)
    return Column(column.name, CATEGORY, column.places(levels), levels, ordered=True)
