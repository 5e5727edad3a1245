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


ROOT = 1  # Node k has the children 2k and 2k + 1, so an id's binary digits spell the way down to it.


def depth_of(node_id: int) -> int:
    """Count the splits above a node. The root has depth 0."""
    return node_id.bit_length() - 1


def child_ids(node_id: int) -> tuple[int, int]:
    """Give the ids of a node's left and right children."""
    return 2 * node_id, 2 * node_id + 1


def way_up(node_id: int) -> list[int]:
    """List a node and the nodes above it, without the root. Their parents' splits make up its rule."""
    return [node_id >> generations for generations in range(depth_of(node_id))]


def is_below(node_id: int, top_id: int) -> bool:
    """Tell whether a node lies in the subtree of another. A node lies in its own."""
    generations = depth_of(node_id) - depth_of(top_id)
    return generations >= 0 and node_id >> generations == top_id  # Each shift by one gives the parent.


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
        """Give the masks of the values that go left, and of those unlike any that the node met.

        A missing value is NaN, and an unknown level is −inf.
        """
        missing = np.isnan(values)
        if self.cutoff is None:
            left = np.isin(values, self.left)
            unmet = ~left & ~np.isin(values, self.right)
        else:
            left = values <= self.cutoff
            unmet = ~np.isfinite(values)
        if self.missing_left is not None:
            left[missing] = self.missing_left
            unmet[missing] = False
        left[unmet] = self.larger_left
        return left, unmet


@dataclass(frozen=True)
class Gain:
    """What a split gains: a fall in deviance or, with a focus, a Wald statistic, and its parameters."""

    statistic: float
    df: int

    @property
    def net(self) -> float:
        """The gain as a fall in AIC: the statistic less twice its degrees of freedom."""
        return self.statistic - 2.0 * self.df


@dataclass(frozen=True)
class Node:
    """A node and the tree below it. Its likelihood is that of the subjects it was grown on."""

    id: int
    likelihood: Likelihood
    tests: Tests | None = None
    split: Split | None = None
    children: tuple["Node", ...] = ()
    stopped: str | None = None  # For a leaf, one of REASONS.
    focus_gain: Gain | None = None  # The Wald statistic of the focus at this split.
    focus_check: Gain | None = None  # That statistic among the subjects of an honest share or a refit.

    @property
    def gain(self) -> Gain:
        """What this node's split gains: the Wald statistic of a focus, or else the fall in deviance."""
        if self.focus_gain is not None:
            return self.focus_gain
        below = sum_likelihoods([child.likelihood for child in self.children])
        return Gain(
            statistic=2.0 * (below.loglik - self.likelihood.loglik),
            df=below.n_params - self.likelihood.n_params,
        )

    @property
    def improvement(self) -> float:
        """The net gain of all the splits from here down."""
        return sum(node.gain.net for node in self.walk() if node.children)

    @property
    def depth(self) -> int:
        return depth_of(self.id)

    def walk(self) -> Iterator["Node"]:
        """Yield this node and those below it, parents first and left before right."""
        yield self
        for child in self.children:
            yield from child.walk()

    def leaves(self) -> list["Node"]:
        return [node for node in self.walk() if not node.children]

    def split_variables(self) -> list[int]:
        """List the variables that this tree splits on, in their own order."""
        return sorted({node.split.variable for node in self.walk() if node.split})

    def as_leaf(self) -> "Node":
        return replace(self, split=None, children=(), focus_gain=None, focus_check=None)

    def collapse(self, ids: set[int], why: str) -> "Node":
        """Give the tree in which the nodes with these ids are leaves, for the reason `why`."""
        if self.id in ids and self.children:
            return replace(self.as_leaf(), stopped=why)
        return replace(self, children=tuple(child.collapse(ids, why) for child in self.children))

    def descend(self, values: dict[int, Array], which: Array) -> Iterator[tuple["Node", Array, Array]]:
        """Send the subjects `which` down the tree, by the `values` of each variable that it splits on.

        Yields each node, its subjects, and those of them who are unlike any that its split met.
        """
        if self.split is None:
            yield self, which, which[:0]
            return
        left, unmet = self.split.route(values[self.split.variable][which])
        yield self, which, which[unmet]
        yield from self.children[0].descend(values, which[left])
        yield from self.children[1].descend(values, which[~left])

    def assign(self, values: dict[int, Array], which: Array) -> tuple[Array, dict[int, dict[int, int]]]:
        """Find the leaf of each of these distinct subjects.

        Also counts, by variable and then by node, the subjects who are unlike any that a split met. Each
        counts only at the first such split on a variable.
        """
        leaf = np.zeros(which.max(initial=0) + 1, dtype=np.int64)
        unmet: dict[int, dict[int, int]] = {}
        counted: dict[int, Array] = {}
        for node, members, strangers in self.descend(values, which):
            leaf[members] = node.id
            if node.split and len(strangers):
                before = counted.get(node.split.variable, strangers[:0])
                counted[node.split.variable] = np.union1d(before, strangers)
                unmet.setdefault(node.split.variable, {})[node.id] = len(np.setdiff1d(strangers, before))
        return leaf[which], unmet
