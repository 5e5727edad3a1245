"""A column of data once it has been read, and how its labels are matched with others."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from longcart._common.arrays import Array

NUMBER, DATE, DURATION, CATEGORY = "number", "date", "duration", "category"
_NUMERAL = re.compile(r"\s*[-+]?(\d{1,40}\.?\d*|\.\d+)([eE][-+]?\d+)?\s*", re.ASCII)
_TRUTH = {"TRUE": True, "True": True, "FALSE": False, "False": False}


@dataclass(frozen=True)
class Column:
    """Floats, NaN where missing: the numbers, days (since 1970, for dates) or places in `levels`."""

    name: str
    kind: str
    values: Array
    levels: tuple[Any, ...] = ()
    ordered: bool = False
    declared: bool = False  # Whether the table held it as a categorical.

    @property
    def boolean(self) -> bool:
        return self.kind == CATEGORY and all(isinstance(level, bool) for level in self.levels)

    def holding(self, values: Array) -> "Column":
        return replace(self, values=values)

    def take(self, rows: Array | slice) -> "Column":
        return self.holding(self.values[rows])

    def show(self, value: float) -> Any:
        """One value as the user knows it."""
        return self.levels[int(value)] if self.kind == CATEGORY else as_label(self.kind, value)

    def places(self, levels: tuple[Any, ...]) -> Array:
        """Each value's place among other levels: NaN if it is missing, −1 if it is not there."""
        codes, distinct = pd.factorize(self.values)
        return np.append(match([self.show(value) for value in distinct], levels), np.nan)[codes]


def as_label(kind: str, value: float) -> Any:
    """A number, date or duration for display: whole numbers without a decimal point."""
    if kind == NUMBER:
        return int(value) if float(value).is_integer() and abs(value) < 1e15 else float(value)
    elapsed = np.timedelta64(round(value * 86_400_000), "ms")
    return pd.Timestamp(np.datetime64(0, "ms") + elapsed) if kind == DATE else pd.Timedelta(elapsed)


def match(labels: Sequence[Any], known: Sequence[Any]) -> Array:
    """Each label's place among the known ones, or −1. The number 1 and the text "1" find each other."""
    exact = {label: k for k, label in enumerate(known)}
    places = np.array([exact.get(label, -1) for label in labels], dtype=np.intp)
    if (places < 0).any():
        spelt: dict[tuple[bool, Any], int] = {}
        for k, label in enumerate(known):
            key = (isinstance(label, str), _as_number(label))
            spelt[key] = -1 if key in spelt else k  # 1 cannot choose between "1" and "01".
        for k in np.flatnonzero(places < 0).tolist():
            places[k] = spelt.get((not isinstance(labels[k], str), _as_number(labels[k])), -1)
    return places


def _as_number(label: Any) -> Any:
    if isinstance(label, str) and _NUMERAL.fullmatch(label):
        return float(label) if re.search("[.eE]", label) else int(label)
    return _TRUTH.get(label, label)
