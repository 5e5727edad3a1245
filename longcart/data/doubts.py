"""Warnings about data that can be fitted, but may not mean what it seems to."""

import numpy as np

from longcart._common.arrays import Array, scramble
from longcart._common.column import NUMBER, Column
from longcart._common.errors import count, examples, warn
from longcart.data.frame import Frame
from longcart.data.subjects import Subjects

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
            warn(
                f"Column {column.name!r} has the value {code:.0f} repeatedly, far from its other values "
                f"({others[0]:.4g} to {others[-1]:.4g}), and it was used as a number. If it is a code for "
                f"missing, use data.replace({{{column.name!r}: {code:.0f}}}, numpy.nan)."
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
