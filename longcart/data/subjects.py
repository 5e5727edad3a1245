"""Which subject each row belongs to, which site each subject belongs to, and the order of the visits."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from longcart._common.arrays import Array, renumbered
from longcart._common.column import CATEGORY, DATE, DURATION, Column, match
from longcart._common.errors import LongCARTError, count, examples, silence, warn
from longcart.data import text
from longcart.data.column import XPORT_ZERO, factorize
from longcart.data.frame import Frame
from longcart.formula.syntax import Grouping

DAYS = {"days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}
SUMMARY_ROWS = {"total", "totals", "grand total", "sum", "mean", "average"}
_MISSING_IDS = {".", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "<NA>"}
_PADDING = re.compile(r"(?:^|(?<=:))0+(?=\d+(?::|$))")  # The leading zeros of either number in "03:007".
_EXACT_FLOATS = 2**53  # Below this, a float holds every whole number.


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

    def highest(self, values: Array) -> Array:
        """Each subject's largest value, or NaN."""
        return -self.lowest(-values)

    def spread(self, by_subject: Array) -> Array:
        """Give each row its subject's value, or NaN if it has no id."""
        return np.append(by_subject, np.nan)[self.of_row]

    def keep(self, chosen: Array) -> "Subjects":
        """Keep the subjects in a mask. The others' rows lose their id."""
        place = np.append(np.where(chosen, renumbered(chosen), -1), -1)
        return Subjects(self.labels[chosen], place[self.of_row])


def read_subjects(frame: Frame, grouping: Grouping) -> Subjects:
    """Find each row's subject. Ids that are unique only within a site become "north:12", as in lme4."""
    subjects = read_ids(frame, grouping.subject, "group")
    if grouping.within is None:
        return subjects
    sites = read_ids(frame, grouping.within, "The formula's")
    known = subjects.of_row >= 0
    _require_site(grouping.within, subjects, subjects.of_row[known & (sites.of_row < 0)])
    pair_of_row = sites.of_row * len(subjects) + subjects.of_row  # One number for each site and id.
    pairs, places = np.unique(pair_of_row[known], return_inverse=True)
    of_row = np.full(len(frame), -1)
    of_row[known] = places
    names = zip(sites.labels[pairs // len(subjects)], subjects.labels[pairs % len(subjects)], strict=True)
    labels = pd.Index(
        [f"{site}:{label}" for site, label in names], name=f"{grouping.within}:{grouping.subject}"
    )
    return Subjects(labels, of_row)


def match_subjects(labels: list[Any], known: list[Any], grouping: Grouping) -> Array:
    """Find each id's place among the known ones, or −1. Leading zeros, which CSV files lose, are ignored."""
    places = match(labels, known)
    unmatched = np.flatnonzero(places < 0)
    if grouping.within is None or not len(unmatched):
        return places
    unpadded: dict[str, int] = {}
    for k, label in enumerate(known):
        key = _PADDING.sub("", label)
        unpadded[key] = -1 if key in unpadded else k  # "3:1" cannot choose between "03:1" and "003:1".
    places[unmatched] = [unpadded.get(_PADDING.sub("", labels[k]), -1) for k in unmatched]
    return places


def settled(grouping: Grouping, frame: Frame) -> Grouping:
    """Check by the data which column is the site. In (1 | a) + (1 | b), it is the one with fewer values."""
    if grouping.site is None:
        return grouping
    with silence():  # The ids are read again later.
        n_subjects = len(read_subjects(frame, grouping))
        n_sites = len(read_ids(frame, grouping.site, "group"))
    if grouping.undecided:
        return grouping.swapped() if n_sites > n_subjects else replace(grouping, undecided=False)
    if n_sites >= n_subjects:
        site, subject = grouping.site, grouping.subject
        raise LongCARTError(
            f"The formula takes {site!r} for sites and {subject!r} for the subjects within them, but there "
            f"are {n_sites:,} of the first and {n_subjects:,} of the second. If it is the other way round, "
            f"note that a site can have only a random intercept, as in (1 | {subject}) + (1 | {site}). If "
            "both name the same subjects, keep one of them. If the ids start again in each site, write "
            f"{site}:{subject} for {subject} in the subjects' random terms."
        )
    return grouping


def read_sites(frame: Frame, name: str, subjects: Subjects) -> Subjects:
    """Find each subject's site. In the result, `labels` are the sites' and `of_row` runs over subjects."""
    sites = read_ids(frame, name, "cluster")
    codes = np.where(sites.of_row < 0, np.nan, sites.of_row)
    low, high = subjects.lowest(codes), subjects.highest(codes)
    _require_site(name, subjects, np.flatnonzero(np.isnan(low)))
    moved = np.flatnonzero(low < high)
    if len(moved):
        k = moved[0]
        group = subjects.labels.name
        # Where ids start again in each site, the numbers of values do not show which column is which.
        may_be_swapped = 2 * len(moved) > len(subjects) and len(sites) < len(subjects)
        remedy = f"write {name}:{group} for {group} in every random term, as in (1 | {name}:{group})."
        if may_be_swapped:
            remedy = (
                f"the remedy depends on which column holds the sites. If {group!r} does, write (1 | "
                f"{group}/{name}). If {name!r} does, {remedy}"
            )
        raise LongCARTError(
            f"{name!r} changes within {count(len(moved), 'subject')} (e.g. {group} "
            f"{examples([subjects.labels[k]])}: {examples(sites.labels[[int(low[k]), int(high[k])]])}), but "
            f"longcart takes no crossed effects. If ids start again in each site, {remedy} If subjects "
            "moved, give each its first site."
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
    """Read a column of ids, of subjects or of sites. `role` is the argument that named it, for messages."""
    series = frame.series(group, role)
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = series.cat.remove_unused_categories()
    if series.dtype == float:
        series = series.replace(XPORT_ZERO, 0.0)
    if isinstance(series.dtype, np.dtype) and series.dtype.kind == "i" and len(series):
        ids = series.to_numpy()
        if (ids[1:] >= ids[:-1]).all():  # The usual case needs no hashing.
            new = np.concatenate([[True], ids[1:] != ids[:-1]])
            return Subjects(pd.Index(ids[new], name=group), np.cumsum(new) - 1)
    codes, labels = factorize(group, series)
    if labels.dtype.kind == "f" and _are_whole(labels):
        labels = labels.astype(np.int64)  # Blanks turn a column of whole numbers into floats.
    if labels.dtype.kind == "O":
        _check_text_ids(labels.tolist(), group, role)
    return Subjects(labels.rename(group), codes)


def _are_whole(labels: pd.Index) -> bool:
    return bool((np.abs(labels) < _EXACT_FLOATS).all() and (labels == np.floor(labels)).all())


def _check_text_ids(ids: list[object], group: str, role: str) -> None:
    """Look among distinct ids for those that would part one subject, or make one of unrelated rows."""
    text.note_near_duplicates(group, ids)
    words = {value for value in ids if isinstance(value, str)}
    twins = [value for value in ids if isinstance(value, int | float) and f"{value:.15g}" in words]
    if twins:
        raise LongCARTError(
            f"{role} {group!r} holds some ids both as numbers and as text (e.g. {twins[0]!r} and "
            f"'{twins[0]:.15g}'). If they are the same subjects, convert the column with "
            ".astype('string').str.removesuffix('.0')."
        )
    markers = sorted(words & _MISSING_IDS)
    if markers:
        raise LongCARTError(
            f"{role} {group!r} has the id {examples(markers)}, which would join unrelated rows into one "
            "subject. If it means missing, replace it with None; if not, give that subject another id."
        )
    totals = [word for word in sorted(words) if text.folded(word) in SUMMARY_ROWS]
    if totals:
        warn(
            f"{role} {group!r} has the id {examples(totals)}, which was kept as a subject. If it is a "
            "spreadsheet's summary row, drop it."
        )


def is_temporal(column: Column) -> bool:
    return column.kind in (DATE, DURATION)


def chronological(column: Column) -> Column | None:
    """Recode a time column so that its values rise with time. Give None if its labels have no evident
    order."""
    if column.kind != CATEGORY or column.ordered or column.boolean:
        return column
    order = text.natural_order(column.levels)
    if order is None:
        return None
    levels = tuple(column.levels[k] for k in order)
    return Column(column.name, CATEGORY, column.places(levels), levels, ordered=True)
