"""Warnings about data that can be fitted, but may not mean what it seems to."""

import difflib
import re
import unicodedata

import numpy as np
import pandas as pd

from longcart._common.arrays import Array, scramble
from longcart._common.column import CATEGORY, NUMBER, Column
from longcart._common.errors import count, examples, silence, warn
from longcart.data import text
from longcart.data.frame import Frame
from longcart.data.subjects import Subjects, read_ids
from longcart.formula.syntax import Grouping

MOST_LABELS = 200
_NINES = [10**k - 1 for k in range(2, 8)]
MISSING_CODES = {9, -9, *_NINES, *(-code for code in _NINES)}
# Codes that come beside those, for "refused" and "does not know".
_COMPANIONS = [sign * (code - step) for sign in (1, -1) for code in (9, *_NINES) for step in (0, 1, 2)]
_COMPANIONS += [sign * code // 9 * digit for sign in (1, -1) for code in _NINES for digit in (7, 8)]


def note_missing_codes(column: Column) -> None:
    """Warn of a value such as −99 or 999 that is repeated, and far from all the others."""
    if column.kind != NUMBER or not len(column.values):
        return
    for code in {np.fmin.reduce(column.values), np.fmax.reduce(column.values)} & MISSING_CODES:
        near = [other for other in _COMPANIONS if abs(other - code) < 0.3 * abs(code)]
        coded = np.isin(column.values, near)
        others = np.unique(column.values[~coded & np.isfinite(column.values)])
        if np.count_nonzero(column.values == code) < 2 or len(others) < 2:
            continue
        codes = np.unique(column.values[coded])
        gap = np.maximum(codes - others[-1], others[0] - codes)
        gap = gap[gap > 0].min(initial=abs(code) + np.abs(others).max())
        span, spacing = np.ptp(others), np.sort(np.diff(others))[int(0.9 * (len(others) - 1))]
        out_of_sign = code < 0 <= others[0] and len(others) > 12
        if gap > 4 * spacing and (out_of_sign or gap > (3 if code == 9 else 0.25) * span):
            outside = [f"{value:.0f}" for value in codes if not others[0] <= value <= others[-1]]
            every = outside[0] if len(outside) == 1 else f"[{', '.join(outside)}]"
            warn(
                f"Column {column.name!r} has the value {code:.0f} repeatedly, far from its other values "
                f"({others[0]:.4g} to {others[-1]:.4g}), and it was used as a number. If it is a code for "
                f"missing, use data.replace({{{column.name!r}: {every}}}, numpy.nan)."
            )


def note_duplicates(frame: Frame, subjects: Subjects, used: Array | slice, columns: list[Column]) -> None:
    """Warn of rows that repeat another in every column. `columns` are some of them, on the rows used."""
    subject = subjects.of_row[used]
    key = scramble(columns[0].values) + subject.astype(np.uint64)
    for column in columns[1:]:
        key = key * np.uint64(3) + (column.values + 0.0).view(np.uint64)
    ordered = np.sort(key)
    repeated = ordered[1:][ordered[1:] == ordered[:-1]]
    if not len(repeated):
        return
    rows = np.flatnonzero(np.isin(key, repeated))  # Only rows that agree so far need comparing in full.
    copies = rows[frame.duplicated(np.arange(len(frame))[used][rows])]
    if len(copies):
        warn(
            f"The data has {count(len(copies), 'row')} that repeat{'s' * (len(copies) == 1)} another "
            f"in every column (e.g. {subjects.labels.name} "
            f"{examples([subjects.labels[subject[copies[0]]]])}), and they were kept. If they are not true "
            "visits, use data.drop_duplicates()."
        )


def stray_label(column: Column, subject: Array, index: pd.Index) -> str:
    """Describe a rare label that looks like a slip for a common one, or give nothing if there is none.

    It must be in subjects who otherwise have the common one. `index` names the rows.
    """
    if column.kind != CATEGORY or not 1 < len(column.levels) <= MOST_LABELS:
        return ""
    known = np.flatnonzero(~np.isnan(column.values) & (subject >= 0))
    codes = column.values[known].astype(np.intp)
    sizes = np.bincount(codes, minlength=len(column.levels))
    for rare in np.flatnonzero((sizes > 0) & (10 * sizes <= sizes.max())):
        theirs = np.isin(subject[known], subject[known[codes == rare]])
        for usual in np.unique(codes[theirs]):
            labels = column.levels[rare], column.levels[usual]
            if 10 * sizes[rare] <= sizes[usual] and _look_alike(*labels):
                rows = known[codes == rare]
                # Escapes show what the eye cannot: an accent that is encoded in another way.
                show = ascii if len({unicodedata.normalize("NFKC", label) for label in labels}) == 1 else repr
                return (
                    f"{column.name!r} has the label {show(labels[0])} in {count(len(rows), 'row')} (index "
                    f"{examples(index[rows], 5)}), where other rows of the same subject have "
                    f"{show(labels[1])}."
                )
    return ""


def _look_alike(a: object, b: object) -> bool:
    """Labels that differ in a number, as "Week 1" and "Week 12" do, are meant to."""
    if not isinstance(a, str) or not isinstance(b, str) or re.findall(r"\d+", a) != re.findall(r"\d+", b):
        return False
    a, b = text.folded(a), text.folded(b)
    is_longer_word = abs(len(a) - len(b)) > 1  # Such as "normal" and "abnormal".
    return not is_longer_word and difflib.SequenceMatcher(None, a, b).ratio() >= 0.75


def note_movers(grouping: Grouping, frame: Frame, subjects: Subjects) -> None:
    """Warn if only a few ids recur across sites, as when those subjects moved, and were counted twice."""
    if grouping.within is None:
        return
    with silence():
        ids = read_ids(frame, grouping.subject, "group")
    own = np.zeros(len(subjects) + 1, dtype=np.intp)
    own[subjects.of_row] = ids.of_row
    sites = np.bincount(own[:-1], minlength=len(ids))
    recurring = np.flatnonzero(sites > 1)
    if 0 < sites[recurring].sum() < 0.25 * len(subjects):
        warn(
            f"{count(len(recurring), 'value')} of {grouping.subject!r} (e.g. "
            f"{examples(ids.labels[recurring])}) occur in more than one value of {grouping.within!r}, and "
            "were taken for different subjects in each. So few recur that these may be subjects who moved. "
            "If so, give each its first site."
        )
