"""The baseline characteristics of subgroups or arms, and how far apart those are."""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from longcart._common.arrays import Array
from longcart._common.errors import LongCARTError, warn
from longcart._common.kinds import CONTINUOUS
from longcart.data.frame import Frame
from longcart.data.patvars import Variable, parse_patvars
from longcart.fitted.aggregates import Description, describe
from longcart.fitted.tree import FittedTree
from longcart.formula.design import parts_of
from longcart.inference.cohort import Roster, of_fit, of_table


@dataclass(frozen=True)
class Characteristic:
    """One variable. The last axis of each array is the group of subjects."""

    variable: Variable
    missing: Array
    summary: Array  # The mean and SD, or the subjects at each level.
    quartiles: Array | None
    changes: bool = False  # Whether it changes within subjects, so that this is its first value.

    def largest_difference(self, groups: slice) -> float:
        """Give the largest standardised difference between two of these groups.

        For categories it is Yang and Dalton's.
        """
        moments = []  # Each group's mean vector and covariance matrix.
        for summary in self.summary[:, groups].T.astype(float):
            if self.variable.kind == CONTINUOUS:
                if not np.isnan(summary).any():
                    mean, sd = summary
                    moments.append((np.array([mean]), np.array([[sd]]) ** 2))
            elif summary.sum():
                shares = summary / summary.sum()
                moments.append((shares, np.diag(shares) - np.outer(shares, shares)))
        differences = [
            _standardised(mean_a - mean_b, (covariance_a + covariance_b) / 2)
            for (mean_a, covariance_a), (mean_b, covariance_b) in combinations(moments, 2)
        ]
        return max(differences, default=np.nan)


def _standardised(difference: Array, covariance: Array) -> float:
    """Give √(dᵀ S⁻ d). It is infinite if two groups differ in a way that nobody varies within them."""
    scaled = np.linalg.pinv(covariance, 1e-12, hermitian=True) @ difference
    overlap = np.abs(covariance @ scaled - difference).max() <= 1e-8 * np.abs(difference).max()
    return float(np.sqrt(max(float(difference @ scaled), 0.0))) if overlap else np.inf


def characteristics(
    record: FittedTree, nodes: list[int], columns: object, table: Any
) -> list[Characteristic]:
    """Describe the partitioning variables, and then any further columns, of the model or from `table`."""
    described = [record.source.description(node) for node in nodes]
    found = [_gathered(variable, k, described) for k, variable in enumerate(record.variables)]
    if columns is None:
        if table is not None:
            raise LongCARTError(
                "data is where further columns come from. Name them in columns, or pass by to describe the "
                "arms."
            )
        return found

    cohort = of_fit(record, table, "A further column of the baseline table")
    groups = [cohort.members(node) for node in nodes]
    patvars = [variable.name for variable in record.variables]
    for name, as_factor in _named(cohort, columns).items():
        if name not in patvars:
            gap = cohort.gap_in(name)
            if gap:
                warn(f"{gap} The others count as missing. To describe them too, pass the table as data=.")
            found.append(_of_column(cohort, groups, name, as_factor))
    return found


@dataclass(frozen=True)
class Breakdown:
    """Some subjects' characteristics: all together, at each level of a variable, and without it."""

    cohort: Roster
    levels: tuple[Any, ...]
    sizes: list[int]  # There is one for those who lack the variable only if some do.
    found: list[Characteristic]
    changing: list[str]  # The model's covariates that were passed over, as they change within subjects.


def breakdown(record: FittedTree, node: int | None, by: str | None, columns: object, table: Any) -> Breakdown:
    """Describe the subjects of a tree, or of the single model of a `node`, by the levels of a variable.

    With a `table`, they are everyone in it, unless the node is a subgroup.
    """
    if table is not None and node in (None, 1):
        cohort = of_table(record, table)
    elif node in (None, 1):
        cohort = of_fit(record, None, "Without data=, this table")
    else:
        cohort = of_fit(record, table, "The baseline table of one subgroup")
    everyone = cohort.members(node or 1)
    groups, levels = [everyone], []
    if by is not None:
        cohort.require_held(by)
        division = cohort.divided(by)
        codes = division.codes[everyone]
        groups += [everyone[codes == code] for code in np.unique(codes)]
        levels = [level for code, level in enumerate(division.levels) if code in codes]

    names = {} if columns is None else _named(cohort, columns)
    changing = []
    if node is None:
        names = {variable.name: False for variable in record.variables} | names
    elif columns is None:
        covariates = _covariates(record)
        changing = [name for name in covariates if cohort.changes(name)]
        names = {name: False for name in covariates if name not in changing}
    found = []
    for name, as_factor in names.items():
        if name != by:  # The headings and the row of subjects describe that one.
            cohort.require_held(name)
            found.append(_of_column(cohort, groups, name, as_factor))
    return Breakdown(cohort, tuple(levels), [len(group) for group in groups], found, changing)


def _covariates(record: FittedTree) -> list[str]:
    """List the columns in the terms of the mean, other than time, what follows it, and means of a column."""
    design, typical = record.design, record.source.typical
    in_terms = design.reads([part.factor for part in parts_of(design.mean_blocks)])
    others = {typical.time, *typical.follows, *design.group_means}
    return [name for name in in_terms if name not in others]


def _named(cohort: Roster, columns: object) -> dict[str, bool]:
    """Give the columns that the user names, and whether each was wrapped in C()."""
    return parse_patvars(columns, Frame({}) if cohort.frame is None else cohort.frame)


def _of_column(cohort: Roster, groups: list[Array], name: str, as_factor: bool) -> Characteristic:
    """Describe a column in each group, from each subject's value at baseline."""
    measured = cohort.measured(name, as_factor)
    described = [describe((measured.variable,), [measured.values[group]], np.empty(0)) for group in groups]
    return replace(_gathered(measured.variable, 0, described), changes=measured.changes)


def _gathered(variable: Variable, k: int, described: list[Description]) -> Characteristic:
    """Gather what the nodes' descriptions say of their variable k."""
    has_quartiles = bool(described[0].quartiles)
    return Characteristic(
        variable=variable,
        missing=np.array([node.missing[k] for node in described]),
        summary=np.array([node.summaries[k] for node in described]).T,
        quartiles=np.array([node.quartiles[k] for node in described]).T if has_quartiles else None,
    )
