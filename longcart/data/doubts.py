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
_RARE = 10  # A label is rare if another has at least this many times its rows.
_NINES = [10**k - 1 for k in range(2, 8)]
MISSING_CODES = {9, -9, *_NINES, *(-code for code in _NINES)}
# Codes that come beside those, for "refused" and "does not know".
_JUST_BELOW = [code - step for code in (9, *_NINES) for step in (0, 1, 2)]  # 99, 98, 97
_REPEATED_DIGIT = [code // 9 * digit for code in _NINES for digit in (7, 8)]  # 77, 88
_COMPANIONS = [sign * code for code in _JUST_BELOW + _REPEATED_DIGIT for sign in (1, -1)]


def note_missing_codes(column: Column) -> None:
    """Warn of a value such as −99 or 999 that is repeated, and far from all the others."""
    if column.kind != NUMBER or not len(column.values):
        return
    extremes = {np.fmin.reduce(column.values), np.fmax.reduce(column.values)}
    for code in extremes & MISSING_CODES:
        near = [other for other in _COMPANIONS if abs(other - code) < 0.3 * abs(code)]
        coded = np.isin(column.values, near)
        others = np.unique(column.values[~coded & np.isfinite(column.values)])
        if np.count_nonzero(column.values == code) < 2 or len(others) < 2:
            continue
        codes = np.unique(column.values[coded])
        if _stands_apart(code, codes, others):
            outside = [f"{value:.0f}" for value in codes if not others[0] <= value <= others[-1]]
            every = outside[0] if len(outside) == 1 else f"[{', '.join(outside)}]"
            warn(
                f"Column {column.name!r} has the value {code:.0f} repeatedly, far from its other values "
                f"({others[0]:.4g} to {others[-1]:.4g}), and it was used as a number. If it is a code for "
                f"missing, use data.replace({{{column.name!r}: {every}}}, numpy.nan)."
            )


def _stands_apart(code: float, codes: Array, others: Array) -> bool:
    """Tell whether `codes`, which are `code` and its companions, lie far beyond the sorted `others`."""
    beyond = np.maximum(codes - others[-1], others[0] - codes)  # Negative within the others' range.
    gap = beyond[beyond > 0].min(initial=abs(code) + np.abs(others).max())
    steps = np.sort(np.diff(others))
    wide_step = steps[int(0.9 * len(steps))]
    if gap <= 4 * wide_step:
        return False
    is_only_negative = code < 0 <= others[0] and len(others) > 12
    least_share = 3 if code == 9 else 0.25  # A 9 is often a true value, so it must be much further out.
    return bool(is_only_negative or gap > least_share * np.ptp(others))


def note_duplicates(frame: Frame, subjects: Subjects, used: Array | slice, columns: list[Column]) -> None:
    """Warn of rows that repeat another in every column. `columns` are some of them, on the rows used."""
    subject = subjects.of_row[used]
    # A cheap hash of each row: equal rows get equal keys. Adding zero turns −0 into 0.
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
        verb = "repeats" if len(copies) == 1 else "repeat"
        warn(
            f"The data has {count(len(copies), 'row')} that {verb} another "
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
    for rare in np.flatnonzero((sizes > 0) & (_RARE * sizes <= sizes.max())):
        rows = known[codes == rare]
        of_same_subjects = np.isin(subject[known], subject[rows])
        for usual in np.unique(codes[of_same_subjects]):
            if _RARE * sizes[rare] <= sizes[usual] and _look_alike(column.levels[rare], column.levels[usual]):
                return _describe_stray(column.name, column.levels[rare], column.levels[usual], index[rows])
    return ""


def _describe_stray(name: str, rare: str, usual: str, rows: pd.Index) -> str:
    # Escapes show what the eye cannot: an accent that is encoded in another way.
    look_equal = unicodedata.normalize("NFKC", rare) == unicodedata.normalize("NFKC", usual)
    show = ascii if look_equal else repr
    return (
        f"{name!r} has the label {show(rare)} in {count(len(rows), 'row')} (index {examples(rows, 5)}), "
        f"where other rows of the same subject have {show(usual)}."
    )


def _look_alike(a: object, b: object) -> bool:
    """Tell whether one label may be a slip for another."""
    if not isinstance(a, str) or not isinstance(b, str):
        return False
    if re.findall(r"\d+", a) != re.findall(r"\d+", b):  # "Week 1" and "Week 12" are meant to differ.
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
    id_of_subject = np.zeros(len(subjects) + 1, dtype=np.intp)  # Rows with no id land in the extra slot.
    id_of_subject[subjects.of_row] = ids.of_row
    n_sites = np.bincount(id_of_subject[:-1], minlength=len(ids))
    recurring = np.flatnonzero(n_sites > 1)
    if 0 < n_sites[recurring].sum() < 0.25 * len(subjects):
        warn(
            f"{count(len(recurring), 'value')} of {grouping.subject!r} (e.g. "
            f"{examples(ids.labels[recurring])}) occur in more than one value of {grouping.within!r}, and "
            "were taken for different subjects in each. So few recur that these may be subjects who moved. "
            "If so, give each its first site."
        )
