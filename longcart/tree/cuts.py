"""The best cut of one variable in one node: steps 3 and 4 of the paper."""

from collections.abc import Callable
from dataclasses import dataclass
from decimal import ROUND_CEILING, Context, Decimal

import numpy as np

from longcart._common.arrays import Array, ranks_of, renumbered
from longcart._common.kinds import MISSING, NOMINAL
from longcart.instability.columns import Columns, balanced_levels, level_sums, run_ends
from longcart.models.base import TIE, BestCut, Fit, Model, Scores, Tick
from longcart.models.sets import Prefixes, Sets, Unions
from longcart.tree.node import Split

EXHAUSTIVE_LEVELS = 12  # Every partition of up to this many levels is tried.


# What makes a cut good. It is given the node's subjects in some order, as their places in the node,
# and the two sides of many cuts, as places in that order.
Judge = Callable[[Array, Sets, Sets], BestCut]


def by_likelihood(model: Model, parent: Fit, tick: Tick) -> Judge:
    """Make the paper's judge: the best cut has the highest likelihood of the model refitted on both sides."""
    return lambda order, left, right: model.best_cut(parent.subjects[order], left, right, parent, tick)


@dataclass
class CutSearch:
    """The search for one node's best cut. Afterwards, its last two fields tell how that went."""

    judge: Judge
    scores: Scores
    minbucket: int
    converged: bool = True  # Whether every fit on the way did.
    exhaustive: bool = True  # False if the judge left some cuts untried that could have won.

    def best(self, columns: Columns, variable: int, values: Array) -> tuple[Split, Array] | None:
        """Find a variable's best admissible split, and the mask of the subjects who go left.

        `values` has the number that each of the variable's codes stands for.
        """
        codes = columns.column(variable)
        nominal = columns.kind(variable) == NOMINAL
        if nominal:
            left = self._partition(codes)
        else:
            order, ranks = columns.sorted(variable)
            left = self._threshold(order, ranks)
        if left is None:
            return None

        missing = codes == MISSING
        left_codes = codes[left & ~missing]
        right_codes = codes[~left & ~missing]
        missing_left = bool(left[missing][0]) if missing.any() else None
        larger_left = bool(2 * np.count_nonzero(left) >= len(left))
        if nominal:
            split = Split(
                variable, None, _distinct(left_codes), _distinct(right_codes), missing_left, larger_left
            )
        else:
            cutoff = round_cutoff(float(values[left_codes.max()]), float(values[right_codes.min()]))
            split = Split(variable, cutoff, (), (), missing_left, larger_left)
        return split, left

    def _threshold(self, order: Array, ranks: Array) -> Array | None:
        """Find the mask of the best x ≤ c, with the missing on whichever side is better.

        `order` has the subjects by rising code, the missing first, and `ranks` has their codes.
        """
        n = len(order)
        n_missing = int(np.count_nonzero(ranks == MISSING))
        left_sizes = np.flatnonzero(run_ends(ranks)) + 1
        left_sizes = left_sizes[left_sizes > n_missing]  # The missing alone are not a side.
        arrangements = [(order, left_sizes)]
        if n_missing:  # Move them from the far left to the far right.
            arrangements.append((np.roll(order, -n_missing), left_sizes - n_missing))

        places = np.arange(n)
        best, lowest = None, np.inf
        for arranged, sizes in arrangements:
            sizes = sizes[(sizes >= self.minbucket) & (sizes <= n - self.minbucket)]
            found = self._judged(arranged, Prefixes(places, sizes), Prefixes(places[::-1], n - sizes))
            if found.cost < lowest - TIE:
                lowest = found.cost
                best = np.zeros(n, dtype=bool)
                best[arranged[: sizes[found.index]]] = True
        return best

    def _partition(self, codes: Array) -> Array | None:
        """Find the mask of the best set of levels. The missing count as one more level, but not as a side."""
        shifted = codes - MISSING  # The missing are now 0.
        present = np.bincount(shifted) > 0
        first = 1 if present[0] else 0  # The first true level, which stays on the left.
        level = renumbered(present)[shifted]
        counts = np.bincount(level)
        n_levels = len(counts)
        if n_levels == 2:
            return level == 0  # Nothing to choose.
        order = np.argsort(level, kind="stable")
        places = np.arange(len(order))
        sorted_level = level[order]

        def best_of(partitions: Array) -> tuple[Array | None, float]:
            """Give the best admissible row of (K, levels) masks, as its left levels, and its cost."""
            left = partitions == partitions[:, first, None]
            left_sizes = left @ counts
            large_enough = np.minimum(left_sizes, len(codes) - left_sizes) >= self.minbucket
            only_missing_right = left[:, first:].all(axis=1)
            left = left[large_enough & ~only_missing_right]
            found = self._judged(
                order, Unions(places, sorted_level, left), Unions(places, sorted_level, ~left)
            )
            if found.cost < np.inf:
                return left[found.index], found.cost
            return None, found.cost

        if n_levels - first <= EXHAUSTIVE_LEVELS:
            best, _ = best_of(_all_partitions(n_levels))
        else:
            best, lowest = best_of(self._ordered_partitions(level, counts, first))
            while best is not None:  # Move one level at a time for as long as that helps.
                neighbours = best ^ np.eye(n_levels, dtype=bool)  # Row g has level g on the other side.
                moved, cost = best_of(neighbours)
                if cost > lowest - TIE:
                    break
                best, lowest = moved, cost
        return None if best is None else best[level]

    def _ordered_partitions(self, level: Array, counts: Array, first: int) -> Array:
        """Give every cut of the levels in order of their mean score, as (K, levels) masks.

        There is one order for each coefficient, and one along the main axis of the levels' mean scores.
        """
        n_levels = len(counts)
        _, sums = level_sums(level[None], n_levels, self.scores.values)
        sums = sums[:, 0]  # (k, levels)
        _, axes = np.linalg.eigh(sums / counts @ sums.T)
        means = np.vstack([axes[:, -1] @ sums, sums]) / counts
        last_on_left = np.arange(n_levels - 1)[:, None]
        partitions = (ranks_of(means)[:, None] <= last_on_left).reshape(-1, n_levels)

        admissible = balanced_levels(counts[first:], self.minbucket)  # In case no ordered cut is.
        if admissible is None:
            return partitions
        return np.vstack([partitions, np.pad(admissible, (first, 0))])

    def _judged(self, order: Array, left: Sets, right: Sets) -> BestCut:
        """Ask the judge for the best of some cuts, and note how its search went."""
        if not len(left):
            return BestCut(0, np.inf)
        found = self.judge(order, left, right)
        self.converged &= found.converged
        self.exhaustive &= found.exhaustive
        return found


def _distinct(codes: Array) -> tuple[int, ...]:
    return tuple(np.flatnonzero(np.bincount(codes)).tolist())


def _all_partitions(n_levels: int) -> Array:
    """Give every way to part G levels in two, as (2^(G − 1), G) masks: row k spells k in binary."""
    numbers = np.arange(2 ** (n_levels - 1))[:, None]
    digits = (numbers >> np.arange(n_levels)) & 1
    return digits.astype(bool)


def round_cutoff(last_left: float, first_right: float) -> float:
    """Find the smallest number with the fewest decimals in [last_left, first_right)."""
    exact = Decimal(repr(last_left))
    context = Context(prec=700)  # Enough digits for any float.
    decimals = 0
    while True:
        cutoff = float(exact.quantize(Decimal(10) ** -decimals, ROUND_CEILING, context))
        if cutoff < first_right:
            return cutoff + 0.0  # Adding zero turns −0.0 into 0.0.
        decimals += 1
