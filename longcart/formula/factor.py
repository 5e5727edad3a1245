"""Labels as a formula computes with them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from longcart._common.arrays import Array
from longcart._common.column import CATEGORY, NUMBER, Column, as_label


@dataclass(frozen=True)
class Factor:
    """One label a row. `contrast` and `n_contrasts` matter only while the formula is learnt."""

    codes: Array  # Places in `levels`, or −1 where missing.
    levels: tuple[Any, ...]
    ordered: bool = False
    contrast: object = None  # As it was given: see `contrasts.coding`.
    n_contrasts: int | None = None
    declared: bool = False  # Whether R would hold it as a factor, and not as text.

    def __len__(self) -> int:
        return len(self.codes)

    def by_level(self, values: Sequence[float] | Array, missing: float) -> Array:
        """Spread one value for each level over the rows. The result has the type of `missing`."""
        # `missing` goes last, where the code −1 finds it.
        return np.append(values, missing).astype(type(missing))[self.codes]

    def arranged(self, places: Sequence[int] | Array) -> "Factor":
        """Keep only the levels at these places, in this order."""
        moves = np.full(len(self.levels), -1)
        moves[np.asarray(places, dtype=np.intp)] = np.arange(len(places))
        return replace(self, codes=self.by_level(moves, -1), levels=tuple(self.levels[k] for k in places))

    def used(self) -> "Factor":
        """Drop the levels that no row has. Booleans keep both."""
        if self.levels and all(isinstance(level, bool) for level in self.levels):
            return self
        n_rows = np.bincount(self.codes + 1, minlength=1)[1:]  # The count left out is that of the blanks.
        return self.arranged(np.flatnonzero(n_rows))

    def renamed(self, labels: Sequence[Any], sort: bool = False) -> "Factor":
        """Give each level a new label. Levels that get the same label merge."""
        distinct = _sorted(set(labels)) if sort else list(dict.fromkeys(labels))
        place = {label: k for k, label in enumerate(distinct)}
        return Factor(self.by_level([place[label] for label in labels], -1), tuple(distinct), self.ordered)

    def to_pandas(self) -> pd.Categorical:
        return pd.Categorical.from_codes(self.codes, pd.Index(self.levels, dtype=object), self.ordered)


Value = Array | Factor  # Arrays hold floats or booleans, one or one row of them for each row of data.


def from_column(column: Column) -> Value:
    """Give a column as a formula sees it. Booleans are an array: of floats, if some are missing."""
    if column.kind != CATEGORY:
        return column.values
    codes = np.nan_to_num(column.values, nan=-1).astype(np.intp)
    factor = Factor(codes, column.levels, column.ordered, declared=column.declared)
    if not column.boolean:
        return factor
    return factor.by_level(column.levels, np.nan if (factor.codes < 0).any() else False)


def as_factor(value: object) -> Factor:
    """Take one column's distinct values as its levels, in ascending order. A Factor stays as it is."""
    if isinstance(value, Factor):
        return value
    if isinstance(value, np.ndarray) and value.ndim == 2 and value.shape[1] == 1:
        value = value[:, 0]
    if not isinstance(value, np.ndarray) or value.ndim != 1:
        raise ValueError("it needs one column of the data")
    if value.dtype == bool:
        return Factor(value.astype(np.intp), (False, True))
    codes, distinct = pd.factorize(value, sort=True)
    return Factor(codes, tuple(as_label(NUMBER, number) for number in distinct.tolist()))


def from_result(value: Any) -> Value:
    """Convert what a function of the caller's returned: labels to a Factor, and numbers to floats."""
    if isinstance(value, Factor):
        return value
    if isinstance(getattr(value, "dtype", None), pd.CategoricalDtype):
        labels = pd.Categorical(value)
        return Factor(labels.codes.astype(np.intp), _plain(labels.categories), bool(labels.ordered))
    array = np.asarray(value)
    if array.dtype.kind in "OUS" and array.ndim == 1:
        codes, distinct = pd.factorize(array.astype(object))
        return Factor(codes, tuple(distinct)).renamed(_plain(distinct), sort=True)
    return array.astype(float) if array.dtype.kind in "iuf" else array


def spelling(label: object) -> str:
    """A label as R's as.character() writes it."""
    if isinstance(label, bool):
        return str(label).upper()
    return f"{label:.15g}" if isinstance(label, float) else str(label)


def _plain(labels: Iterable[object]) -> tuple[int | float | str, ...]:
    return tuple(map(_plain_label, labels))


def _plain_label(label: object) -> int | float | str:
    """Give a label as one of Python's own numbers or as text, which a file can hold."""
    if isinstance(label, np.generic):
        label = label.item()
    if isinstance(label, float):
        return as_label(NUMBER, label)
    return label if isinstance(label, int) else str(label)


def _sorted(labels: set[Any]) -> list[Any]:
    """Sort labels: as text, if any of them is text."""
    if any(isinstance(label, str) for label in labels):
        return sorted(labels, key=str)
    return sorted(labels)
