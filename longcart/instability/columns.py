"""The partitioning variables of a set of subjects, as integer codes."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from longcart._common.arrays import Array, blocks
from longcart._common.kinds import CONTINUOUS, MISSING, NOMINAL, ORDINAL


@dataclass(frozen=True)
class Columns:
    """Variables by subjects. A code is the rank of a value among the distinct ones, or MISSING.

    Continuous variables are sorted once, and `subset` keeps them sorted.
    """

    discrete: Array  # (D,) the numbers of the nominal and ordinal variables
    ordinal: Array  # (D,)
    codes: Array  # (D, N)
    continuous: Array  # (C,) the numbers of the continuous variables
    order: Array  # (C, N) subjects by rising code, the missing first
    ranks: Array  # (C, N) the codes in that order
    sites: Array | None = None  # (N,) if sites and not subjects are the independent units
    arms: Array | None = None  # (N,) the groups that a focus compares

    @classmethod
    def from_codes(
        cls, codes: Array, kinds: tuple[str, ...], sites: Array | None, arms: Array | None
    ) -> "Columns":
        kind = np.array(kinds, dtype=str)
        discrete, continuous = np.flatnonzero(kind != CONTINUOUS), np.flatnonzero(kind == CONTINUOUS)
        # Sorting code and position as one integer is a stable sort, and far faster than argsort.
        keys = np.sort((codes[continuous].astype(np.int64) << 32) + np.arange(codes.shape[1]), axis=1)
        order, ranks = keys.astype(np.int32), (keys >> 32).astype(np.int32)
        return cls(
            discrete, kind[discrete] == ORDINAL, codes[discrete], continuous, order, ranks, sites, arms
        )

    @property
    def n_variables(self) -> int:
        return len(self.discrete) + len(self.continuous)

    @cached_property
    def numbers(self) -> Array:
        """Of the discrete variables, and then of the continuous ones."""
        return np.concatenate([self.discrete, self.continuous])

    @property
    def n_subjects(self) -> int:
        return self.codes.shape[1]

    def subset(self, chosen: Array) -> "Columns":
        """The same variables for the subjects in a mask."""
        which = np.flatnonzero(chosen)
        position = np.full(len(chosen), -1, dtype=np.int32)
        position[which] = np.arange(len(which))
        order, ranks = np.empty((2, len(self.order), len(which)), dtype=np.int32)
        for part in blocks(len(order), len(chosen)):
            moved = position.take(self.order[part])
            inside = np.flatnonzero(moved >= 0)
            order[part] = moved.take(inside).reshape(order[part].shape)
            ranks[part] = self.ranks[part].take(inside).reshape(order[part].shape)
        sites, arms = (None if groups is None else groups[which] for groups in (self.sites, self.arms))
        return Columns(
            self.discrete,
            self.ordinal,
            self.codes.take(which, axis=1),
            self.continuous,
            order,
            ranks,
            sites,
            arms,
        )

    def only(self, variables: Array | list[int]) -> "Columns":
        """Some of the variables, for the same subjects."""
        d, c = np.isin(self.discrete, variables), np.isin(self.continuous, variables)
        discrete = {"discrete": self.discrete[d], "ordinal": self.ordinal[d], "codes": self.codes[d]}
        return replace(
            self, **discrete, continuous=self.continuous[c], order=self.order[c], ranks=self.ranks[c]
        )

    def kind(self, variable: int) -> str:
        if variable in self.continuous:
            return CONTINUOUS
        return ORDINAL if self.ordinal[np.searchsorted(self.discrete, variable)] else NOMINAL

    def column(self, variable: int) -> Array:
        """One variable's codes, by subject."""
        if variable in self.discrete:
            return self.codes[np.searchsorted(self.discrete, variable)]
        order, ranks = self.sorted(variable)
        codes = np.empty_like(ranks)
        codes[order] = ranks
        return codes

    def sorted(self, variable: int) -> tuple[Array, Array]:
        """The subjects by rising code of one variable, and those codes."""
        if variable in self.discrete:
            codes = self.column(variable)
            order = np.argsort(codes, kind="stable")
            return order, codes[order]
        row = np.searchsorted(self.continuous, variable)
        return self.order[row], self.ranks[row]

    def incomplete(self) -> Array:
        """The variables that some subject lacks."""
        lacking = (
            self.discrete[self.codes.min(axis=1) == MISSING],
            self.continuous[self.ranks[:, 0] == MISSING],
        )
        return np.concatenate(lacking)


def level_sums(codes: Array, n_levels: int, values: Array) -> tuple[Array, Array]:
    """For (D, N) complete codes: subjects by level (D, G), and sums of (k, N) values (k, D, G)."""
    d = len(codes)
    if n_levels == 2:  # One matrix product does for all two-level variables.
        ones = np.count_nonzero(codes, axis=1)
        upper = values @ codes.T.astype(float)
        return np.column_stack([codes.shape[1] - ones, ones]), np.stack(
            [values.sum(axis=1)[:, None] - upper, upper], axis=2
        )
    cell = (codes + np.arange(d)[:, None] * n_levels).ravel()
    sums = np.empty((len(values), d * n_levels))
    for k, row in enumerate(values):
        sums[k] = np.bincount(cell, row if d == 1 else np.tile(row, d), d * n_levels)
    return np.bincount(cell, minlength=d * n_levels).reshape(d, n_levels), sums.reshape(-1, d, n_levels)


def can_cut(counts: Array, ordinal: Array, minbucket: int) -> Array:
    """Whether some cut of each row of level counts leaves `minbucket` subjects on both sides."""
    running = np.cumsum(counts, axis=1)
    n = int(running[0, -1])
    possible: Array = np.asarray(((running >= minbucket) & (running <= n - minbucket)).any(axis=1))
    for row in np.flatnonzero(~possible & ~ordinal & (counts.max(axis=1) <= n - minbucket)):
        possible[row] = balanced_levels(counts[row], minbucket) is not None
    return possible


def balanced_levels(counts: Array, minbucket: int) -> Array | None:
    """Some set of levels that leaves `minbucket` subjects on both sides, if there is one."""
    reachable = [1]  # Bit s of entry g: some of the first g levels hold s subjects in all.
    for count in counts.tolist():
        reachable.append(reachable[-1] | reachable[-1] << count)
    above = reachable[-1] >> minbucket
    target = minbucket + (above & -above).bit_length() - 1
    if not above or target > counts.sum() - minbucket:
        return None
    chosen = np.zeros(len(counts), dtype=bool)
    for g in reversed(range(len(counts))):
        if not reachable[g] >> target & 1:
            chosen[g] = True
            target -= int(counts[g])
    return chosen
