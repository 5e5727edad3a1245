"""The partitioning variables of a set of subjects, as integer codes."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from longcart._common.arrays import Array, blocks
from longcart._common.kinds import CONTINUOUS, MISSING, NOMINAL, ORDINAL


@dataclass(frozen=True)
class Columns:
    """The partitioning variables of N subjects, D of them discrete and C continuous.

    A code is the rank of a value among the distinct ones, or MISSING. Continuous variables are sorted
    once, and `subset` keeps them sorted.
    """

    discrete: Array  # (D,) the numbers of the nominal and ordinal variables
    ordinal: Array  # (D,) which of those are ordinal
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
        """Arrange the (V, N) codes of variables of these kinds."""
        kind = np.array(kinds, dtype=str)
        discrete = np.flatnonzero(kind != CONTINUOUS)
        continuous = np.flatnonzero(kind == CONTINUOUS)
        order, ranks = _sort_rows(codes[continuous])
        return cls(
            discrete=discrete,
            ordinal=kind[discrete] == ORDINAL,
            codes=codes[discrete],
            continuous=continuous,
            order=order,
            ranks=ranks,
            sites=sites,
            arms=arms,
        )

    @property
    def n_variables(self) -> int:
        return len(self.discrete) + len(self.continuous)

    @cached_property
    def numbers(self) -> Array:
        """The numbers of all the variables: the discrete ones, and then the continuous ones."""
        return np.concatenate([self.discrete, self.continuous])

    @cached_property
    def lowest_codes(self) -> Array:
        """Each discrete variable's lowest code, which is MISSING if some subject lacks it."""
        return self.codes.min(axis=1)

    @property
    def n_subjects(self) -> int:
        return self.codes.shape[1]

    def subset(self, chosen: Array) -> "Columns":
        """Keep the subjects in a mask, and number them anew from 0."""
        which = np.flatnonzero(chosen)
        new_number = np.full(len(chosen), -1, dtype=np.int32)
        new_number[which] = np.arange(len(which))
        order, ranks = np.empty((2, len(self.order), len(which)), dtype=np.int32)
        for part in blocks(len(order), len(chosen)):
            moved = new_number.take(self.order[part])
            inside = np.flatnonzero(moved >= 0)  # Places in the flattened rows, as many in each row.
            order[part] = moved.take(inside).reshape(order[part].shape)
            ranks[part] = self.ranks[part].take(inside).reshape(order[part].shape)
        return Columns(
            discrete=self.discrete,
            ordinal=self.ordinal,
            codes=self.codes.take(which, axis=1),
            continuous=self.continuous,
            order=order,
            ranks=ranks,
            sites=None if self.sites is None else self.sites[which],
            arms=None if self.arms is None else self.arms[which],
        )

    def only(self, variables: Array | list[int]) -> "Columns":
        """Keep some of the variables, under the numbers that they have."""
        discrete = np.isin(self.discrete, variables)
        continuous = np.isin(self.continuous, variables)
        return replace(
            self,
            discrete=self.discrete[discrete],
            ordinal=self.ordinal[discrete],
            codes=self.codes[discrete],
            continuous=self.continuous[continuous],
            order=self.order[continuous],
            ranks=self.ranks[continuous],
        )

    def kind(self, variable: int) -> str:
        if variable in self.continuous:
            return CONTINUOUS
        return ORDINAL if self.ordinal[np.searchsorted(self.discrete, variable)] else NOMINAL

    def column(self, variable: int) -> Array:
        """Give one variable's codes, by subject."""
        if variable in self.discrete:
            return self.codes[np.searchsorted(self.discrete, variable)]
        order, ranks = self.sorted(variable)
        codes = np.empty_like(ranks)
        codes[order] = ranks
        return codes

    def sorted(self, variable: int) -> tuple[Array, Array]:
        """Give the subjects by rising code of one variable, and those codes."""
        if variable in self.discrete:
            codes = self.column(variable)
            order = np.argsort(codes, kind="stable")
            return order, codes[order]
        row = np.searchsorted(self.continuous, variable)
        return self.order[row], self.ranks[row]

    def incomplete(self) -> Array:
        """Give the numbers of the variables that some subject lacks."""
        discrete = self.discrete[self.lowest_codes == MISSING]
        continuous = self.continuous[self.ranks[:, 0] == MISSING]
        return np.concatenate([discrete, continuous])


def _sort_rows(codes: Array) -> tuple[Array, Array]:
    """Give the stable order of each row of codes, and the codes in that order.

    Code and position are sorted as the upper and lower half of one integer, which is far faster than argsort.
    """
    keys = np.sort((codes.astype(np.int64) << 32) + np.arange(codes.shape[1]), axis=1)
    return keys.astype(np.int32), (keys >> 32).astype(np.int32)


def run_ends(ranks: Array) -> Array:
    """Mark the possible cuts in sorted (..., N) codes, which are where runs of ties end: (..., N − 1)."""
    return ranks[..., 1:] != ranks[..., :-1]


def level_counts(codes: Array, n_levels: int) -> Array:
    """Count the subjects at each of G levels, for (D, N) codes of which none is missing: (D, G)."""
    return np.bincount(_cells(codes, n_levels), minlength=len(codes) * n_levels).reshape(-1, n_levels)


def level_sums(codes: Array, n_levels: int, values: Array) -> tuple[Array, Array]:
    """Give the `level_counts` (D, G) of some codes, and the sums (k, D, G) of (k, N) values by level."""
    d, n = codes.shape
    if n_levels == 2:  # One matrix product does for all two-level variables.
        is_upper = codes.T.astype(float)
        counts, sums = np.empty((d, 2), dtype=int), np.empty((len(values), d, 2))
        counts[:, 1] = np.ones(n) @ is_upper
        counts[:, 0] = n - counts[:, 1]
        sums[:, :, 1] = values @ is_upper
        sums[:, :, 0] = values.sum(axis=1)[:, None] - sums[:, :, 1]
        return counts, sums
    cells = _cells(codes, n_levels)
    counts = np.bincount(cells, minlength=d * n_levels)
    sums = np.empty((len(values), d * n_levels))
    for k, row in enumerate(values):
        weights = row if d == 1 else np.tile(row, d)
        sums[k] = np.bincount(cells, weights, minlength=d * n_levels)
    return counts.reshape(d, n_levels), sums.reshape(-1, d, n_levels)


def _cells(codes: Array, n_levels: int) -> Array:
    """Number all the variables' levels in one sequence, so that one bincount serves them all: (D·N,)."""
    return (codes + np.arange(len(codes))[:, None] * n_levels).ravel()


def can_cut(counts: Array, ordinal: Array, minbucket: int) -> Array:
    """Tell whether some cut of each row of (D, G) level counts leaves `minbucket` subjects on both sides."""
    if counts.shape[1] == 2:  # There is one cut.
        return counts.min(axis=1) >= minbucket
    running = np.cumsum(counts, axis=1)
    most = int(running[0, -1]) - minbucket
    possible = np.asarray(((running >= minbucket) & (running <= most)).any(axis=1))
    # Where no cut in the levels' own order will do, some other set of a nominal variable's levels may.
    for row in np.flatnonzero(~possible & ~ordinal & (counts.max(axis=1) <= most)):
        possible[row] = balanced_levels(counts[row], minbucket) is not None
    return possible


def balanced_levels(counts: Array, minbucket: int) -> Array | None:
    """Find the mask of some levels that leave `minbucket` subjects on both sides, if there is one.

    This is the subset-sum problem. A set of totals is held as the bits of one integer, so adding a level's
    count to every total is a shift.
    """
    totals = [1]  # Bit s of entry g: some of the first g levels hold s subjects in all.
    for count in counts.tolist():
        totals.append(totals[-1] | (totals[-1] << count))
    large_enough = totals[-1] >> minbucket
    if not large_enough:
        return None
    target = minbucket + _lowest_bit(large_enough)
    if target > counts.sum() - minbucket:
        return None

    chosen = np.zeros(len(counts), dtype=bool)
    for g in reversed(range(len(counts))):
        reached_without = (totals[g] >> target) & 1
        if not reached_without:
            chosen[g] = True
            target -= int(counts[g])
    return chosen


def _lowest_bit(bits: int) -> int:
    """Give the place, from 0, of the lowest set bit: the only one that a number and its negative share."""
    return (bits & -bits).bit_length() - 1
