"""A column of data once it has been read, and how its labels are matched with others."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from longcart._common.arrays import Array

Label = Any  # A value as the user's table holds it: text, a number, a date, or anything else hashable.

NUMBER, DATE, DURATION, CATEGORY = "number", "date", "duration", "category"
_MILLISECONDS_A_DAY = 86_400_000
_NUMERAL = re.compile(r"\s*[-+]?(\d{1,40}\.?\d*|\.\d+)([eE][-+]?\d+)?\s*", re.ASCII)
_TRUTH = {"TRUE": True, "True": True, "FALSE": False, "False": False}


@dataclass(frozen=True)
class Column:
    """One column of the user's table, as floats with NaN where a value is missing.

    By `kind`, the floats are the numbers themselves, days (since 1970, for dates) or places in `levels`.
    """

    name: str
    kind: str
    values: Array
    levels: tuple[Label, ...] = ()
    ordered: bool = False
    declared: bool = False  # Whether the table held it as a categorical.

    @property
    def boolean(self) -> bool:
        return self.kind == CATEGORY and all(isinstance(level, bool) for level in self.levels)

    def holding(self, values: Array) -> "Column":
        """Make a column of this name and kind with other values."""
        return replace(self, values=values)

    def take(self, rows: Array | slice) -> "Column":
        return self.holding(self.values[rows])

    def show(self, value: float) -> Label:
        """Turn one of the floats back into the value that the user knows."""
        return self.levels[int(value)] if self.kind == CATEGORY else as_label(self.kind, value)

    def places(self, levels: tuple[Label, ...]) -> Array:
        """Find each value's place among other levels: NaN if it is missing, −1 if it is not there."""
        codes, distinct = pd.factorize(self.values)
        places = match([self.show(value) for value in distinct], levels)
        return np.append(places, np.nan)[codes]  # A missing value's code is −1, which picks the NaN.


def as_label(kind: str, value: float) -> Label:
    """Turn a float into a number, date or duration for display. Whole numbers lose their decimal point."""
    if kind == NUMBER:
        is_whole = float(value).is_integer() and abs(value) < 1e15
        return int(value) if is_whole else float(value)
    elapsed = np.timedelta64(round(value * _MILLISECONDS_A_DAY), "ms")
    if kind == DATE:
        return pd.Timestamp(np.datetime64(0, "ms") + elapsed)
    return pd.Timedelta(elapsed)


def match(labels: Sequence[Label], known: Sequence[Label]) -> Array:
    """Find each label's place among the known ones, or −1. The number 1 and the text "1" find each other."""
    exact = {label: k for k, label in enumerate(known)}
    places = np.array([exact.get(label, -1) for label in labels], dtype=np.intp)
    unmatched = np.flatnonzero(places < 0).tolist()
    if not unmatched:
        return places

    by_meaning: dict[
        tuple[bool, Label], int
    ] = {}  # The keys say whether a label is text, and what it spells.
    for k, label in enumerate(known):
        key = (isinstance(label, str), _as_number(label))
        by_meaning[key] = -1 if key in by_meaning else k  # 1 cannot choose between "1" and "01".
    for k in unmatched:
        wants_text = not isinstance(labels[k], str)
        places[k] = by_meaning.get((wants_text, _as_number(labels[k])), -1)
    return places


def _as_number(label: Label) -> Label:
    """Read text that spells a number or a truth value. Any other label comes back as it is."""
    if isinstance(label, str) and _NUMERAL.fullmatch(label):
        return float(label) if re.search("[.eE]", label) else int(label)
    return _TRUTH.get(label, label)
