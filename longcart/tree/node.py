"""The tree itself: splits and nodes, which hold no subject's data."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from longcart._common.arrays import Array
from longcart.instability.outcome import Tests
from longcart.models.base import Likelihood, sum_likelihoods

# Why a leaf was not split.
MAXDEPTH = "maxdepth"
MINSPLIT = "minsplit"
NO_CANDIDATE = "no variable to test"
NOT_SIGNIFICANT = "not significant"
NO_CUT = "no admissible cut"
FIT_FAILED = "fit failed"
PRUNED = "pruned"
TOO_FEW_HELD_OUT = "too few subjects held out"
REASONS = (MAXDEPTH, MINSPLIT, NO_CANDIDATE, NOT_SIGNIFICANT, NO_CUT, FIT_FAILED, PRUNED, TOO_FEW_HELD_OUT)


@dataclass(frozen=True)
class Split:
    """A rule that sends subjects left or right.

    An ordered variable goes left at or below `cutoff`, a nominal one if its code is in `left`. A
    subject unlike any that the node met goes to the larger child.
    """

    variable: int
    cutoff: float | None
    left: tuple[int, ...]
    right: tuple[int, ...]
    missing_left: bool | None  # None if the node met no missing value
    larger_left: bool

    def route(self, values: Array) -> tuple[Array, Array]:
        """Which values go left, and which the node never met. Missing is NaN; an unknown level, −inf."""
        missing = np.isnan(values)
        if self.cutoff is None:
            left = np.isin(values, self.left)
            unmet = ~left & ~np.isin(values, self.right)
        else:
            left, unmet = values <= self.cutoff, ~np.isfinite(values)
        if self.missing_left is not None:
            left[missing], unmet[missing] = self.missing_left, False
        left[unmet] = self.larger_left
        return left, unmet


@dataclass(frozen=True)
class Gain:
    """What a split gains: a fall in deviance or, with a focus, a Wald statistic, and its parameters."""

    statistic: float
    df: int

    @property
    def net(self) -> float:
        """As a fall in AIC."""
        return self.statistic - 2.0 * self.df


@dataclass(frozen=True)
class Node:
    """Node k has the children 2k and 2k + 1. Its likelihood is that of the subjects it was grown on."""

    id: int
    likelihood: Likelihood
    tests: Tests | None = None
    split: Split | None = None
    children: tuple["Node", ...] = ()
    stopped: str | None = None
    focus_gain: Gain | None = None
    focus_check: Gain | None = None  # The same among the subjects of an honest share or a refit.

    @property
    def gain(self) -> Gain:
        if self.focus_gain is not None:
            return self.focus_gain
        below = sum_likelihoods([child.likelihood for child in self.children])
        return Gain(2.0 * (below.loglik - self.likelihood.loglik), below.n_params - self.likelihood.n_params)

    @property
    def improvement(self) -> float:
        """The net gain of all the splits from here down."""
        return sum(node.gain.net for node in self.walk() if node.children)

    @property
    def depth(self) -> int:
        return self.id.bit_length() - 1

    def walk(self) -> Iterator["Node"]:
        """This node and those below it, parents first and left before right."""
        yield self
        for child in self.children:
            yield from child.walk()

    def leaves(self) -> list["Node"]:
        return [node for node in self.walk() if not node.children]

    def split_variables(self) -> list[int]:
        """The variables that this tree splits on, in their own order."""
        return sorted({node.split.variable for node in self.walk() if node.split})

    def as_leaf(self) -> "Node":
        return replace(self, split=None, children=(), focus_gain=None, focus_check=None)

    def collapse(self, ids: set[int], why: str) -> "Node":
        """The tree in which these nodes are leaves."""
        if self.id in ids and self.children:
            return replace(self.as_leaf(), stopped=why)
        return replace(self, children=tuple(child.collapse(ids, why) for child in self.children))

    def descend(self, values: dict[int, Array], which: Array) -> Iterator[tuple["Node", Array, Array]]:
        """Send subjects down. Yields each node, its subjects, and those unlike any that its split met."""
        if self.split is None:
            yield self, which, which[:0]
            return
        left, unmet = self.split.route(values[self.split.variable][which])
        yield self, which, which[unmet]
        yield from self.children[0].descend(values, which[left])
        yield from self.children[1].descend(values, which[~left])

    def assign(self, values: dict[int, Array], which: Array) -> tuple[Array, dict[int, dict[int, int]]]:
        """The leaf of each of these distinct subjects, and how many were unmet, by variable and node."""
        leaf = np.zeros(which.max(initial=0) + 1, dtype=np.int64)
        unmet: dict[int, dict[int, int]] = {}
        for node, members, strangers in self.descend(values, which):
            leaf[members] = node.id
            if node.split and len(strangers):
                unmet.setdefault(node.split.variable, {})[node.id] = len(strangers)
        return leaf[which], unmet
