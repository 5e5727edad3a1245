"""The best cut of one variable in one node: steps 3 and 4 of the paper."""

from collections.abc import Callable
from dataclasses import dataclass
from decimal import ROUND_CEILING, Context, Decimal

import numpy as np

from longcart._common.arrays import Array
from longcart._common.kinds import MISSING, NOMINAL
from longcart.instability.columns import Columns, balanced_levels, level_sums
from longcart.models.base import TIE, BestCut, Fit, Model, Scores, Tick
from longcart.models.sets import Prefixes, Sets, Unions
from longcart.tree.node import Split

EXHAUSTIVE_LEVELS = 12


# What makes a cut good. It is given the node's subjects in some order, as their places in the node,
# and the two sides of many cuts, as places in that order.
Judge = Callable[[Array, Sets, Sets], BestCut]


def by_likelihood(model: Model, parent: Fit, tick: Tick) -> Judge:
    """The paper's judge: the likelihood of the model refitted on both sides."""
    return lambda order, left, right: model.best_cut(parent.subjects[order], left, right, parent, tick)


@dataclass
class CutSearch:
    """One node's search. After it, `converged` tells whether every fit on the way did."""

    judge: Judge
    scores: Scores
    minbucket: int
    converged: bool = True
    exhaustive: bool = True

    def best(self, columns: Columns, variable: int, values: Array) -> tuple[Split, Array] | None:
        """The best admissible split and its mask of the left side. `values` are those of the codes."""
        codes = columns.column(variable)
        nominal = columns.kind(variable) == NOMINAL
        left = self._partition(codes) if nominal else self._threshold(*columns.sorted(variable))
        if left is None:
            return None
        missing = codes == MISSING
        low, high = codes[left & ~missing], codes[~left & ~missing]
        missing_left = bool(left[missing][0]) if missing.any() else None
        larger_left = bool(2 * np.count_nonzero(left) >= len(left))
        if nominal:
            sides = [tuple(np.flatnonzero(np.bincount(side)).tolist()) for side in (low, high)]
            return Split(variable, None, sides[0], sides[1], missing_left, larger_left), left
        cutoff = round_cutoff(float(values[low.max()]), float(values[high.min()]))
        return Split(variable, cutoff, (), (), missing_left, larger_left), left

    def _threshold(self, order: Array, ranks: Array) -> Array | None:
        """The best x ≤ c, with the missing on whichever side is better."""
        n, n_missing = len(order), int(np.count_nonzero(ranks == MISSING))
        ends = np.flatnonzero(ranks[1:] != ranks[:-1]) + 1
        ends = ends[ends > n_missing]
        arrangements = [(order, ends)]
        if n_missing:
            arrangements.append((np.roll(order, -n_missing), ends - n_missing))
        best, lowest, places = None, np.inf, np.arange(n)
        for arranged, cuts in arrangements:
            cuts = cuts[(cuts >= self.minbucket) & (cuts <= n - self.minbucket)]
            k, cost = self._search(arranged, Prefixes(places, cuts), Prefixes(places[::-1], n - cuts))
            if cost < lowest - TIE:
                best, lowest = np.zeros(n, dtype=bool), cost
                best[arranged[: cuts[k]]] = True
        return best

    def _partition(self, codes: Array) -> Array | None:
        """The best two sets of levels. The missing count as one more level, but not as a side."""
        present = np.bincount(codes + 1) > 0
        first = int(present[0])  # The first true level, which stays on the left.
        level = (np.cumsum(present) - 1)[codes + 1]
        counts = np.bincount(level)
        if len(counts) == 2:
            return level == 0  # Nothing to choose.
        order = np.argsort(level, kind="stable")
        places, sorted_level = np.arange(len(order)), level[order]

        def best_of(chosen: Array) -> tuple[Array | None, float]:
            chosen = chosen == chosen[:, first, None]
            size = chosen @ counts
            chosen = chosen[
                (np.minimum(size, len(codes) - size) >= self.minbucket) & ~chosen[:, first:].all(axis=1)
            ]
            k, cost = self._search(
                order, Unions(places, sorted_level, chosen), Unions(places, sorted_level, ~chosen)
            )
            return (chosen[k] if cost < np.inf else None), cost

        if len(counts) - first <= EXHAUSTIVE_LEVELS:
            patterns = np.arange(2 ** (len(counts) - 1))[:, None] >> np.arange(len(counts)) & 1
            best, _ = best_of(patterns.astype(bool))
        else:
            best, lowest = best_of(self._ordered_partitions(level, counts, first))
            while best is not None:  # Move one level at a time for as long as that helps.
                moved, cost = best_of(best ^ np.eye(len(counts), dtype=bool))
                if cost > lowest - TIE:
                    break
                best, lowest = moved, cost
        return None if best is None else best[level]

    def _ordered_partitions(self, level: Array, counts: Array, first: int) -> Array:
        """Every cut of the levels in order of their mean score, by coefficient and along the main axis."""
        sums = level_sums(level[None], len(counts), self.scores.values)[1][:, 0]
        axis = np.linalg.eigh(sums / counts @ sums.T)[1][:, -1]
        places = (np.vstack([axis @ sums, sums]) / counts).argsort(axis=1, kind="stable").argsort(axis=1)
        chosen = (places[:, None] <= np.arange(len(counts) - 1)[:, None]).reshape(-1, len(counts))
        admissible = balanced_levels(counts[first:], self.minbucket)  # In case no ordered cut is.
        return chosen if admissible is None else np.vstack([chosen, np.pad(admissible, (first, 0))])

    def _search(self, order: Array, left: Sets, right: Sets) -> tuple[int, float]:
        if not len(left):
            return 0, np.inf
        found = self.judge(order, left, right)
        self.converged &= found.converged
        self.exhaustive &= found.exhaustive
        return found.index, found.cost


def round_cutoff(last_left: float, first_right: float) -> float:
    """The smallest number with the fewest decimals in [last_left, first_right)."""
    exact, context = Decimal(repr(last_left)), Context(prec=700)
    decimals = 0
    while (cutoff := float(exact.quantize(Decimal(10) ** -decimals, ROUND_CEILING, context))) >= first_right:
        decimals += 1
    return cutoff + 0.0  # Never −0.
