"""How many of a node's rows and subjects have each combination of the model's factors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from longcart._common.arrays import Array
from longcart.data.dataset import Rows
from longcart.fitted.aggregates import Typical
from longcart.fitted.dependence import changes_within


@dataclass(frozen=True)
class Frequencies:
    """A table with a cell for each combination that occurs. A level is its place in `Typical.levels`."""

    names: tuple[str, ...]
    constant: tuple[str, ...]  # Those that change within no subject.
    cells: tuple[Array, ...]  # By name, (n,) the level in each cell.
    rows: Array  # (n,)
    visits: Array  # (n,) the rows that are their subject's first at that time
    subjects: Array  # (n,) the rows that are their subject's first of all

    def shares(self, names: Sequence[str], sizes: Sequence[int]) -> Array:
        """Give the share of the rows in each combination of some factors, the last changing fastest."""
        if not names:
            return np.ones(1)
        combination = np.ravel_multi_index([self._levels(name) for name in names], sizes)
        return np.bincount(combination, self.rows, int(np.prod(sizes))) / self.rows.sum()

    def subjects_with(self, levels: Mapping[str, int]) -> int:
        """Count the subjects who have these levels of some of the `constant` factors."""
        return int(self.subjects[self._has(levels)].sum())

    def seen_with(self, levels: Mapping[str, int]) -> int:
        """Count the subjects who were seen at one time, which `levels` gives beside any other factors."""
        return int(self.visits[self._has(levels)].sum())

    def _has(self, levels: Mapping[str, int]) -> Array:
        has = np.ones(len(self.rows), dtype=bool)
        for name, level in levels.items():
            has &= self._levels(name) == level
        return has

    def _levels(self, name: str) -> Array:
        return self.cells[self.names.index(name)]


def count_cells(rows: Rows, used: Array, typical: Typical) -> Frequencies:
    """Tabulate some rows by the factors of the mean, and by time if that has few values."""
    in_mean = rows.design.mean_columns
    names = [name for name in in_mean if name in typical.levels and name not in typical.means]
    if typical.time in typical.levels and typical.time not in names:
        names.append(str(typical.time))
    levels = {name: _levels_of(rows, name, typical) for name in names}

    subject, cell = rows.subject[used], np.zeros(len(used), dtype=np.int64)
    for name in names:
        cell = np.unique(cell * (len(typical.levels[name]) + 1) + levels[name][used], return_inverse=True)[1]
    first_of_cell = np.unique(cell, return_index=True)[1]
    visit = subject
    if typical.time in levels:
        visit = subject * (len(typical.levels[typical.time]) + 1) + levels[typical.time][used]

    def firsts(group: Array) -> Array:
        return np.bincount(cell[np.unique(group, return_index=True)[1]], minlength=len(first_of_cell))

    return Frequencies(
        names=tuple(names),
        constant=tuple(name for name in names if not changes_within(levels[name], rows.subject)),
        cells=tuple(levels[name][used[first_of_cell]] for name in names),
        rows=np.bincount(cell),
        visits=firsts(visit),
        subjects=firsts(subject),
    )


def _levels_of(rows: Rows, name: str, typical: Typical) -> Array:
    """Each row's level. A time that the mean does without may be missing, and then has one past the last."""
    levels = typical.levels[name]
    return np.nan_to_num(rows.columns[name].places(levels), nan=len(levels)).astype(np.int64)
