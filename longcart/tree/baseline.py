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
        """Arrange these subjects' variables for testing and cutting."""
        sites, arms = self.groups(subjects)
        return Columns.from_codes(self.codes.take(subjects, axis=1), self.kinds, sites, arms)

    def groups(self, subjects: Array) -> tuple[Array | None, Array | None]:
        """Give these subjects' sites and arms."""
        sites = None if self.sites is None else self.sites[subjects]
        arms = None if self.arms is None else self.arms[subjects]
        return sites, arms

    def units(self, subjects: Array) -> Array:
        """Give the independent unit of each of these distinct subjects, numbered from 0 as they come."""
        return np.arange(len(subjects)) if self.sites is None else by_appearance(self.sites[subjects])

    def members(self, subjects: Array, units: Array) -> Array:
        """Give the subjects of some of their `units`. A unit that is named twice gives its subjects twice."""
        if self.sites is None:
            return subjects[units]
        unit_of = self.units(subjects)
        in_order = subjects[np.argsort(unit_of, kind="stable")]
        by_unit = np.split(in_order, np.cumsum(np.bincount(unit_of)))
        nobody = subjects[:0]  # What is left if there are no units.
        return np.concatenate([nobody, *(by_unit[unit] for unit in units)])

    def values(self, variable: int, subjects: Array | slice = slice(None)) -> Array:
        """Give one variable by subject, as a split sees it: NaN where it is missing."""
        # A missing value's code is −1, which picks the NaN.
        by_code = np.append(self.scales[variable], np.nan)
        return by_code[self.codes[variable, subjects]]

    def canonical_order(self, model: Model, subjects: Array) -> Array:
        """Sort the subjects by their data, so that seeded draws ignore labels and row order."""
        return subjects[np.lexsort((*self.codes[:, subjects], *model.sort_keys(subjects)))]

    def split_values(self, root: Node) -> dict[int, Array]:
        """Give everyone's values of each variable that a tree splits on."""
        return {v: self.values(v) for v in root.split_variables()}
