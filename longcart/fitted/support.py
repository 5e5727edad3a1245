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
from longcart.fitted.dependence import FEW_VALUES, sample_rows

SAMPLE = 20_000  # Rows
BANDS = 10  # Into which a measurement is cut.
EXPECTED = 12  # Subjects. A cell that would have this many by chance is not empty by chance.
STRAYS = 0.03  # The share of those that an empty cell may still have, as slips in the data.


@dataclass(frozen=True)
class Clash:
    """Values of one column, `given`, at which another, `held`, cannot be as it is in the whole cohort."""

    held: str
    given: str
    labels: tuple[Any, ...]  # If `given` has few values.
    ranges: tuple[tuple[float, ...], ...]  # Otherwise the ends of each stretch, as far as the data go.


def clashes(columns: Mapping[str, Column], means: Mapping[str, float], subject: Array) -> tuple[Clash, ...]:
    """Find every such pair. A column is held at its mean if it has one in `means`, and otherwise averaged."""
    rows = sample_rows(subject, SAMPLE)
    columns = {name: column.take(rows) for name, column in columns.items()}
    columns = {name: column for name, column in columns.items() if not np.isnan(column.values).any()}
    if len(columns) < 2:
        return ()
    cells = {name: _cells(column, means.get(name)) for name, column in columns.items()}
    owners = np.repeat(list(cells), [len(indicators) for indicators in cells.values()])
    indicators = np.concatenate(list(cells.values()))
    found = []
    for given, column in columns.items():
        band, is_discrete = _bands(column)
        n_bands = int(band.max()) + 1
        subjects = np.bincount(np.unique(subject[rows] * n_bands + band) % n_bands, minlength=n_bands)
        shares = group_sums(indicators, band, n_bands) / np.maximum(np.bincount(band), 1)
        overall = indicators.mean(axis=1, keepdims=True)
        empty = (overall * subjects >= EXPECTED) & (shares <= STRAYS * overall)
        for held in dict.fromkeys(owners[empty.any(axis=1) & (owners != given)].tolist()):
            values = [column.values[band == k] for k in np.flatnonzero(empty[owners == held].any(axis=0))]
            if is_discrete:
                found.append(Clash(held, given, tuple(column.show(own[0]) for own in values), ()))
            else:
                found.append(Clash(held, given, (), _stretches(column.values, values)))
    return tuple(found)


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
    return np.unique(np.searchsorted(edges, column.values), return_inverse=True)[1], False


def _stretches(everything: Array, bands: list[Array]) -> tuple[tuple[float, ...], ...]:
    """The ends of each band, which starts where the one before it ends. The outer ones have no end."""
    found = []
    for values in bands:
        below = everything[everything < values.min()]
        high = values.max() if values.max() < everything.max() else 1e300
        found.append((float(below.max()) if len(below) else -1e300, float(high)))
    return tuple(found)
