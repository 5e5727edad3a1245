"""What the tree knows of its subjects besides their model."""

from dataclasses import dataclass

import numpy as np

from longcart._common.arrays import Array, by_appearance
from longcart.instability.columns import Columns
from longcart.models.base import Model
from longcart.tree.node import Node


@dataclass(frozen=True)
class Baseline:
    """The subjects' partitioning variables."""

    kinds: tuple[str, ...]
    codes: Array  # (V, N)
    scales: tuple[Array, ...]  # By variable, the number that a split sees for each code.
    sites: Array | None = None  # (N,) if sites are the independent units
    arms: Array | None = None  # (N,) the groups that a focus compares

    def columns(self, subjects: Array) -> Columns:
        return Columns.from_codes(self.codes.take(subjects, axis=1), self.kinds, *self.groups(subjects))

    def groups(self, subjects: Array) -> tuple[Array | None, Array | None]:
        """These subjects' sites and arms."""
        return None if self.sites is None else self.sites[subjects], None if self.arms is None else self.arms[
            subjects
        ]

    def units(self, subjects: Array) -> Array:
        """The independent unit of each of these distinct subjects, numbered from 0 as they come."""
        return np.arange(len(subjects)) if self.sites is None else by_appearance(self.sites[subjects])

    def members(self, subjects: Array, units: Array) -> Array:
        """The subjects of some of their `units`, which may repeat."""
        if self.sites is None:
            return subjects[units]
        by_unit = np.split(
            subjects[np.argsort(own := self.units(subjects), kind="stable")], np.cumsum(np.bincount(own))
        )
        return np.concatenate([subjects[:0], *(by_unit[unit] for unit in units)])

    def values(self, variable: int, subjects: Array | slice = slice(None)) -> Array:
        """One variable by subject, as a split sees it: NaN where it is missing."""
        return np.append(self.scales[variable], np.nan)[self.codes[variable, subjects]]

    def canonical_order(self, model: Model, subjects: Array) -> Array:
        """The subjects in an order set by their data, so that seeded draws ignore labels and row order."""
        return subjects[np.lexsort((*self.codes[:, subjects], *model.sort_keys(subjects)))]

    def split_values(self, root: Node) -> dict[int, Array]:
        """The values of the variables that a tree splits on."""
        return {v: self.values(v) for v in root.split_variables()}
