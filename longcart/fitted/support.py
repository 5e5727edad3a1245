"""Where in the data a column cannot be held or averaged as a mean or a contrast would by default.

A mean at some time holds the other columns at their means, or averages over their levels. That describes
nobody if, at that time, a column is always on one side of its mean, or never has one of its levels.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from longcart._common.arrays import Array, group_sums
from longcart._common.column import CATEGORY, Column
from longcart.fitted.dependence import FEW_VALUES, complete_on, sample_rows

SAMPLE = 20_000  # Rows
BANDS = 10  # Into which a measurement is cut.
EXPECTED = 12  # Subjects. A cell that would have this many by chance is not empty by chance.
EXPECTED_OF_TWO = 5  # The same for a column with two values, such as a dummy, where chance has few tries.
STRAYS = 0.03  # The share of those that an empty cell may still have, as slips in the data.
NO_END = 1e300  # Stands for infinity, as a number that a file can hold.


@dataclass(frozen=True)
class Clash:
    """Values of one column, `given`, at which another, `held`, cannot be as it is in the whole cohort."""

    held: str
    given: str
    labels: tuple[Any, ...]  # If `given` has few values.
    ranges: tuple[tuple[float, ...], ...]  # Otherwise the ends of each stretch, as far as the data go.


def clashes(columns: Mapping[str, Column], means: Mapping[str, float], subject: Array) -> tuple[Clash, ...]:
    """Find every pair of columns of which one cannot be as usual at some values of the other.

    A column is held at its mean if it has one in `means`, and is otherwise averaged over its levels.
    """
    rows = sample_rows(subject, SAMPLE)
    columns = complete_on(columns, rows)
    if len(columns) < 2:
        return ()
    cells = {name: _cells(column, means.get(name)) for name, column in columns.items()}
    indicators = np.concatenate(list(cells.values()))  # (cells, n), of all the columns
    owners = np.repeat(list(cells), [len(own) for own in cells.values()])  # Whose each cell is.

    found = []
    for given, column in columns.items():
        band, is_discrete = _bands(column)
        empty = _empty_cells(indicators, band, subject[rows])
        clashing = owners[empty.any(axis=1) & (owners != given)]
        for held in dict.fromkeys(clashing.tolist()):
            bands = np.flatnonzero(empty[owners == held].any(axis=0))
            values = [column.values[band == k] for k in bands]
            if is_discrete:
                labels = tuple(column.show(own[0]) for own in values)
                found.append(Clash(held, given, labels, ranges=()))
            else:
                found.append(Clash(held, given, labels=(), ranges=_stretches(column.values, values)))
    return tuple(found)


def _empty_cells(indicators: Array, band: Array, subject: Array) -> Array:
    """Tell, as (cells, bands), where a band has next to none of a cell's rows, and not by chance."""
    n_bands = int(band.max()) + 1
    pairs = np.unique(subject * n_bands + band)  # Each subject counts once in a band.
    n_subjects = np.bincount(pairs % n_bands, minlength=n_bands)
    shares = group_sums(indicators, band, n_bands) / np.maximum(np.bincount(band), 1)
    overall = indicators.mean(axis=1, keepdims=True)
    expected = overall * n_subjects
    empty = (expected >= EXPECTED) & (shares <= STRAYS * overall)
    if n_bands == 2:
        empty |= (expected >= EXPECTED_OF_TWO) & (shares == 0)
    return empty


def _cells(column: Column, mean: float | None) -> Array:
    """Indicators of the rows that the default needs some of: each level, or each side of the mean."""
    if mean is not None:
        return np.array([column.values <= mean, column.values >= mean], dtype=float)
    return (column.values == np.unique(column.values)[:, None]).astype(float)


def _bands(column: Column) -> tuple[Array, bool]:
    """Each row's value or band, numbered from 0, and whether they are single values."""
    distinct, places = np.unique(column.values, return_inverse=True)
    if column.kind == CATEGORY or len(distinct) <= FEW_VALUES:
        return places, True
    edges = np.unique(np.quantile(column.values, np.arange(1, BANDS) / BANDS, method="lower"))
    _, bands = np.unique(np.searchsorted(edges, column.values), return_inverse=True)
    return bands, False


def _stretches(everything: Array, bands: list[Array]) -> tuple[tuple[float, ...], ...]:
    """The ends of each band, which starts where the one before it ends. The outer ones have no end."""
    found = []
    for values in bands:
        below = everything[everything < values.min()]
        low = below.max() if len(below) else -NO_END
        high = values.max() if values.max() < everything.max() else NO_END
        found.append((float(low), float(high)))
    return tuple(found)
