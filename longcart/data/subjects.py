"""Which subject each row belongs to, and time since a subject's first visit."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from longcart._arrays import Array
from longcart._errors import LongCARTError, examples
from longcart.data import text
from longcart.data.column import DATE, DURATION, NUMBER, Column, factorize
from longcart.data.frame import Frame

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


def read_subjects(frame: Frame, group: str, notes: list[str]) -> Subjects:
    series = frame.series(group, "group")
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
        text.note_near_duplicates(group, values, notes)
        words = {value for value in values if isinstance(value, str)}
        twins = [value for value in values if isinstance(value, int | float) and f"{value:.15g}" in words]
        if twins:
            raise LongCARTError(
                f"group {group!r} holds some ids both as numbers and as text (e.g. {twins[0]!r} and "
                f"'{twins[0]:.15g}'). If they are the same subjects, convert the column with .astype(str)."
            )
        if markers := sorted(words & {".", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "<NA>"}):
            raise LongCARTError(
                f"group {group!r} has the id {examples(markers)}, which would join unrelated rows into one "
                "subject. If it means missing, replace it with None; if not, give that subject another id."
            )
        if totals := [word for word in sorted(words) if text.folded(word) in SUMMARY_ROWS]:
            notes.append(
                f"group {group!r} has the id {examples(totals)}, which was kept as a subject. If it is a "
                "spreadsheet's summary row, drop it."
            )
    return subjects


def since_first_visit(column: Column, subjects: Subjects, first: Array, unit: str) -> Column:
    """A date or duration as a number of `unit`s since each subject's `first` value."""
    return Column(column.name, NUMBER, (column.values - subjects.spread(first)) / DAYS[unit])


def is_temporal(column: Column) -> bool:
    return column.kind in (DATE, DURATION)
